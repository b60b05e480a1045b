"""Styles, the QGIS project and the report."""
