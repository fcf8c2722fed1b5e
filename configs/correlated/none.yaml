_value_: null
