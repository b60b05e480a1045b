"""QGIS styles of stand maps: classes, hatching, labels and the look of the attribute table."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from geocarbon.io.files import PathLike
from geocarbon.io.palettes import NO_RESULT, ValueClass
from geocarbon.io.styles import document, element
from geocarbon.quantities import Quantity

LOW_COVERAGE = 0.5
"""A stand whose results hold for a smaller share of it is drawn apart from the rest."""

_OUTLINE = {"outline_color": "#222222", "outline_width": 0.18, "outline_width_unit": "MM"}
# A normal weight is 50 in Qt 5 and 400 in Qt 6 (QGIS 4). Both read -1 as "the font's own".
_FONT = {"fontFamily": "Arial", "fontWeight": -1, "fontSizeUnit": "Point", "textOpacity": 1}
_HALO = {"bufferSize": 0.8, "bufferSizeUnits": "MM", "bufferColor": "#ffffff", "bufferOpacity": 1}
_LABELS_FROM_SCALE = 30_000

_STYLES_TABLE = """
CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256),
    styleName TEXT, styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')));
INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id)
VALUES ('layer_styles', 'attributes', 'layer_styles', 0);
"""
# QGIS passes over a style whose schema is NULL, or that names another geometry column.
_ADD_STYLE = """
INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column,
    styleName, styleQML, styleSLD, useAsDefault, description, owner)
SELECT '', '', table_name, column_name, ?, ?, '', ?, ?, ''
FROM gpkg_geometry_columns WHERE table_name = ?
"""


@dataclass(frozen=True)
class Theme:
    """One stand map: a column in classes. The other two name columns that mark stands on it."""

    quantity: Quantity
    classes: list[ValueClass]
    significance: str | None = None
    coverage: str | None = None


def store_styles(geopackage: PathLike, layer: str, styles: Mapping[str, Iterable[Element]]) -> None:
    """Store named styles in a fresh GeoPackage. QGIS opens the layer with the first."""
    with closing(sqlite3.connect(geopackage)) as database, database:
        database.execute("PRAGMA synchronous = OFF")  # A fresh file has nothing to lose.
        database.executescript(_STYLES_TABLE)
        for position, (name, parts) in enumerate(styles.items()):
            style = document(*parts, labelsEnabled=1)
            database.execute(_ADD_STYLE, (name, style, position == 0, name, layer))


def renderer(theme: Theme | None, opacity: float = 1) -> Element:
    """The element that fills the stands by a theme, or draws only their borders."""
    rules, symbols = [], []
    for number, (label, condition, fills) in enumerate(_rules(theme, opacity)):
        rule = element("rule", key=f"r{number}", symbol=number, label=label, filter=condition)
        rules.append(rule)
        symbols.append(element("symbol", *fills, type="fill", name=number, alpha=1))
    return element(
        "renderer-v2",
        element("rules", *rules, key="root"),
        element("symbols", *symbols),
        type="RuleRenderer",
    )


def _rules(theme: Theme | None, opacity: float) -> Iterator[tuple[str, str, list[Element]]]:
    """Label, condition and symbol layers. A stand is drawn by every rule that it meets."""
    if theme is None:
        yield "", "", [_fill(style="no", **_OUTLINE)]
        return

    def solid(colour: str) -> Element:
        channels = (*bytes.fromhex(colour[1:]), round(255 * opacity))
        return _fill(color=",".join(map(str, channels)), style="solid", **_OUTLINE)

    column = field(theme.quantity.name)
    for group in reversed(theme.classes):
        limits = ((">=", group.low), ("<", group.high))
        within = " AND ".join(f"{column} {sign} {end}" for sign, end in limits if end is not None)
        yield group.label, within, [solid(group.colour)]
    if theme.significance:
        hatch = _fill(color="#333333", style="b_diagonal", outline_style="no")
        yield "No significant change", f"NOT {field(theme.significance)}", [hatch]
    if theme.coverage:
        veil = _fill(color="255,255,255,130", style="solid", outline_style="no")
        border = _OUTLINE | {"outline_color": "#d55e00", "outline_width": 0.5}
        dots = _fill(color="#333333", style="dense7", outline_style="dash", **border)
        low = f"{column} IS NOT NULL AND {field(theme.coverage)} < {LOW_COVERAGE}"
        yield "Less than half scanned", low, [veil, dots]
    yield "No result", f"{column} IS NULL", [solid(NO_RESULT)]


def _fill(**properties: object) -> Element:
    layer = element("layer", _options(properties), enabled=1)
    layer.set("class", "SimpleFill")
    return layer


def _options(values: Mapping[str, object]) -> Element:
    options = [
        element("Option", name=key, value=one, type="QString") for key, one in values.items()
    ]
    return element("Option", *options, type="Map")


def text_style(points: float, *content: Element, **attributes: object) -> Element:
    """The font of a label, on the map or in a print layout."""
    look = _FONT | {"fontSize": points, "textColor": "#1e1e1e"} | attributes
    return element("text-style", *content, **look)


def labeling(expression: str, *, many: bool = True) -> Element:
    """The element that writes a QGIS expression inside each stand that has room for it.

    Where the stands are `many`, they are named only in a close view, which keeps QGIS quick.
    """
    halo = element("text-buffer", bufferDraw=1, **_HALO)
    shown = {"scaleVisibility": int(many), "scaleMax": _LABELS_FROM_SCALE, "minFeatureSize": 6}
    settings = element(
        "settings",
        text_style(8, halo, fieldName=expression, isExpression=1),
        element("text-format", multilineAlign=1),
        element("placement", placement=4, centroidInside=1, centroidWhole=0),
        element("rendering", drawLabels=1, **shown),
    )
    return element("labeling", settings, type="simple")


def table_look(quantities: Iterable[Quantity]) -> list[Element]:
    """The elements that give columns a readable name with the unit, and round their values."""
    aliases, rounding = element("aliases"), element("fieldConfiguration")
    for one in quantities:
        aliases.append(element("alias", field=one.name, name=one.title))
        if one.kind not in ("text", "mark"):
            options = _options({"Precision": one.digits, "Style": "SpinBox", "AllowNull": "true"})
            widget = element("editWidget", element("config", options), type="Range")
            rounding.append(element("field", widget, name=one.name))
    return [aliases, rounding]


def shown_columns(shown: Sequence[str], every: Iterable[str]) -> Element:
    """The element that limits the attribute table to some columns, in their order."""
    columns = [
        element("column", type="field", name=name, hidden=int(name not in shown), width=-1)
        for name in dict.fromkeys([*shown, *every])
    ]
    return element("attributetableconfig", element("columns", *columns))


def field(name: str) -> str:
    """A column's name in a QGIS expression."""
    return '"' + name.replace('"', '""') + '"'
