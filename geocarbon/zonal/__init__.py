"""Polygons against cells: exact area weights and area-weighted statistics."""

from geocarbon.zonal.weights import cell_weights

__all__ = ["cell_weights"]
