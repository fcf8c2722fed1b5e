# Heckman with a latent lag, otherwise Wooldridge.
_value_: null
