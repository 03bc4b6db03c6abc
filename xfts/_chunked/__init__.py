"""The core's steps, arranged over tiles of (series, time, point) arrays, at once or with dask."""
