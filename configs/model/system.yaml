# formula="a ~ x; b ~ x + z", with lower and upper as one limit or a list such as [0,null]
_target_: tsml.TobitSystem
restrictions: null  # "a:x = b:x, a:z + b:z = 1"
censored: true
