"""Disturbance years from stacks, maps and polygons."""
