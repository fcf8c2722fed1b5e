_value_: auto
