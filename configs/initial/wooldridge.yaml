_value_: wooldridge
