_value_: zero
