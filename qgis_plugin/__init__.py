"""A QGIS plugin whose Processing algorithms run the `pdalreg` command.

It runs on QGIS's own Python, 3.9 or later, and never imports `registration`. The modules `forms`,
`command` and `leftovers` need no QGIS either.
"""


def classFactory(iface: object) -> object:
    """The plugin. QGIS calls this by name."""
    from .provider import Plugin

    return Plugin()
