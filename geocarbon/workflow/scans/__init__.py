"""Tiles to metrics, through Dask and the cache."""
