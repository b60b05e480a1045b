"""Stand maps and other vector files, read and written with their attributes intact."""

from geocarbon.io.vectors.polygons import usable_polygons
from geocarbon.io.vectors.reading import (
    is_vector,
    list_layers,
    read_table_or_vector,
    read_vector,
    source_name,
)
from geocarbon.io.vectors.writing import check_vector_output, write_vector

__all__ = [
    "check_vector_output",
    "is_vector",
    "list_layers",
    "read_table_or_vector",
    "read_vector",
    "source_name",
    "usable_polygons",
    "write_vector",
]
