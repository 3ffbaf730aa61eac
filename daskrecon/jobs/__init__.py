"""Plans, tasks, checkpoints and replicates: all that knows about dask's schedulers."""
