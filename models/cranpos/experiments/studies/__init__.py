"""Parameter studies, which solve many variants of a scenario on one machine or on a cluster.

A study varies some keys, and each combination of their values is a *point*.

- `schema` declares the keys of a study file, and `points` expands them into the points.
- `definition` checks a study, and turns each point into a job.
- `job` solves one point, in a worker process. `cluster` runs such jobs on Dask.
- `store` keeps the results in a folder, so that an interrupted study can resume.
- `sweep` is the entry point, which ties these together.
"""
