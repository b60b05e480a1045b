"""Disturbance years from yearly satellite series."""
