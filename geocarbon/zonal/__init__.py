"""Exact area weights of cells in polygons."""
