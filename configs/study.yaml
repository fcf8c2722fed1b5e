defaults:
  - _self_
  - design: chang_1
  - simulator: auto
  - backend: local

replications: 1000  # raise it later to extend a study
seed: 0
estimators: null  # some of the design's, as in estimators=[linear,default]
workers: null  # processes; by default, one for each core
batch: null  # replications fitted as one batch of tensors; 1 for none
device: null  # cpu, cuda or auto
progress: null  # true or false; by default, in a terminal
out: auto  # the folder for results, which the same command resumes; auto is under runs/, and null writes nothing
overwrite: false  # whether to discard what the folder holds, instead of resuming it
# For the estimators that name no simulator. A number of draws turns auto into GHK.
simulator:
  draws: null
