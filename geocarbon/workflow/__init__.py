"""The public functions, the project file, the Dask graphs and the cache."""
