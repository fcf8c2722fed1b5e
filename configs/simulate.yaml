defaults:
  - design: chang_1
  - _self_

seed: 0
replication: 0  # which of a study's data sets, for the same seed
out: null  # a .csv file; without it, standard output
overwrite: false  # whether to replace a file that holds other data
