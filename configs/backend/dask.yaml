name: dask
address: null  # tcp://HOST:8786; without it, a cluster on this machine
