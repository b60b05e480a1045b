"""Tables, vectors, rasters, point clouds and weather, each read and written in one place."""
