"""geocarbon in the QGIS Processing Toolbox. It calls the installed command, and does no science.

This runs in QGIS's own Python, which may be as old as 3.9 and has none of geocarbon's libraries.
"""


def classFactory(iface: object) -> object:
    """The entry point that QGIS looks for."""
    from .provider import Plugin

    return Plugin()
