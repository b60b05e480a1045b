"""What all charts share: panels, colours, legends, and saving as a file or inside a page."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geocarbon import notes
from geocarbon.io.files import PathLike, atomic_write

_MOST_IN_LEGEND = 30
P = ParamSpec("P")
INK = "#33403a"
_PAGE_LOOK: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "geocarbon",
    "font.size": 9,
    "font.sans-serif": ["Segoe UI", "Helvetica Neue", "Arial", "DejaVu Sans"],
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#9aa59f",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "xtick.color": INK,
    "ytick.color": INK,
    "grid.color": "#dfe4e1",
    "legend.frameon": False,
}


def as_image(figure: Figure) -> str:
    """A figure as the address of an SVG image, to put inside an HTML page."""
    svg = io.BytesIO()
    with matplotlib.rc_context(_PAGE_LOOK):
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode("ascii")


def page_chart(draw: Callable[P, Figure]) -> Callable[P, str]:
    """Make a function that draws a figure give an image in our look, whatever the caller's own."""

    @wraps(draw)
    def image(*args: P.args, **kwargs: P.kwargs) -> str:
        with matplotlib.rc_context():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(_PAGE_LOOK)
            return as_image(draw(*args, **kwargs))

    return image


def save_chart(figure: Figure, path: PathLike) -> None:
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=130)


def panel_figure(count: int, title: str) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = Figure(figsize=(3.7 * across + 1, 3.3 * down + 0.5), layout="constrained")
    figure.suptitle(title)
    panels = [figure.add_subplot(down, across, position + 1) for position in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def finish_by_age(figure: Figure, panels: Sequence[Axes], labels: Sequence[str]) -> None:
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xlabel="age (years)", ylabel=label, xlim=(0, None), ylim=(0, None))
    lines, names = panels[0].get_legend_handles_labels()
    if len(names) > _MOST_IN_LEGEND:
        notes.warn(f"The plot has {len(names)} series, too many for a legend. Pick a --species.")
        return
    across = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, names)))))
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(names) // across))
    figure.legend(lines, names, loc="outside lower center", ncols=across, frameon=False, fontsize=9)


def series_colours(count: int) -> list[tuple[float, float, float, float]]:
    if count <= 10:
        return [colormaps["tab10"](position) for position in range(count)]
    return [colormaps["turbo"](share) for share in np.linspace(0.03, 0.97, count)]


def as_label(text: str) -> str:
    """A user's text as Matplotlib will show it unchanged."""
    return text.replace("$", r"\$").lstrip("_")
