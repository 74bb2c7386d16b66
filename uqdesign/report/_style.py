"""What all plots share: panels, colours, and labels that stay text."""

import io
import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uqdesign.support import plain

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
# A panel draws itself on the axes that it is given.
Panel = Callable[[Axes], None]

# Okabe and Ito's colours, which stay distinct under every common colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
# For reference lines, which should not compete with the data.
GREY = "#555555"
# The width and height of a panel: two fit side by side on a page.
PANEL_INCHES = (5.2, 3.7)
# Unless the user names what to show, a plot has at most this many panels, to stay readable.
MOST_PANELS = 4
# The characters that fit on a line of a panel's title, its x label and its y label.
_LABEL_WIDTHS = (55, 60, 40)
# A row's name wraps at this many characters, to leave space for the data.
_NAME_WIDTH = 26
# A message wraps at this many, to stay inside the axes.
_MESSAGE_WIDTH = 45


class NotebookFigure(Figure):
    """A figure that needs no display and no pyplot, and still shows in a notebook."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def series_styles() -> Iterator[dict[str, Any]]:
    """A colour and a marker for each series, so that neither has to tell them apart alone."""
    colours = itertools.cycle([BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY])
    for colour, marker in zip(colours, itertools.cycle("os^DvPX*")):
        yield {"color": colour, "marker": marker, "markersize": 5}


def draw(panel: Panel, axes: Axes) -> None:
    panel(axes)
    axes.spines[["top", "right"]].set_visible(False)
    texts = [axes.title, axes.xaxis.label, axes.yaxis.label]
    for text, width in zip(texts, _LABEL_WIDTHS, strict=True):
        text.set_text(wrapped(text.get_text(), width))
        text.set_fontsize(10)
    if axes.get_legend_handles_labels()[0]:
        texts += axes.legend(fontsize=8, framealpha=0.85, edgecolor="0.85").get_texts()
    # A name with two dollar signs would be typeset as mathematics, or fail to be.
    for text in [*texts, *axes.texts]:
        text.set_parse_math(False)


def labelled(panel: Panel, in_full: Callable[[str], str]) -> Panel:
    """With its description and unit on each axis that bears a name."""

    def with_labels(axes: Axes) -> None:
        panel(axes)
        axes.set_xlabel(with_superscripts(in_full(axes.get_xlabel())))
        axes.set_ylabel(with_superscripts(in_full(axes.get_ylabel())))

    return with_labels


def with_superscripts(text: str) -> str:
    """So that "m^3/s" reads "m³/s"."""
    return re.sub(r"\^(-?\d+)(?![.\d])", lambda power: power[1].translate(_SUPERSCRIPTS), text)


def wrapped(text: str, width: int) -> str:
    """A flowsheet's long name is broken after a dot or a bracket, and not inside a word."""
    lines = [""]
    for piece in re.findall(r".+?(?:[ ,\[]|\.(?!\d)|$)", plain(text)):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return "\n".join(textwrap.fill(line, width) for line in lines)


def name_rows(axes: Axes, names: Iterable[object]) -> None:
    """Label the y axis with names, the first on top."""
    labels = [wrapped(str(name), _NAME_WIDTH) for name in names]
    axes.set_yticks(range(len(labels)), labels, parse_math=False, fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def say(axes: Axes, message: str) -> None:
    """A message in place of data."""
    axes.text(
        0.5,
        0.5,
        textwrap.fill(message, _MESSAGE_WIDTH),
        ha="center",
        va="center",
        transform=axes.transAxes,
    )
