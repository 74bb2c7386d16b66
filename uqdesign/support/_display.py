"""How results show themselves: one description, rendered as text or as HTML."""

import html
import math
import numbers
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

Block: TypeAlias = str | pd.DataFrame
# A table as text is cut off after this many rows, to fit a screen.
_MOST_ROWS = 40
# A page scrolls, so it takes more.
_MOST_HTML_ROWS = 400
# A table with more columns than this is too wide to read.
_MOST_COLUMNS = 40
# Such a table shows this many of its first columns, and its last.
_COLUMNS_SHOWN = 6
# Within a paragraph, this starts a line that stands alone.
_LINE = "\n  "
# Paragraphs are wrapped to this many characters, to fit a terminal.
_TEXT_WIDTH = 100
# From here, a whole number is easier to read with separators between its thousands.
_LEAST_GROUPED = 1e4
# From here, a number is easier to read with an exponent.
_MOST_GROUPED = 1e12
# A smaller share would keep at most one digit as a percentage.
_LEAST_PERCENTAGE = 1e-3
# Columns of words, which are set flush left.
_WORDS = ("unit", "description")


class Result(ABC):
    """A result prints as an engineer's summary, and shows as tables in a notebook."""

    @abstractmethod
    def summary_blocks(self) -> list[Block]:
        """A headline, then paragraphs and tables."""

    def __repr__(self) -> str:
        return text_blocks(self.summary_blocks())

    def _repr_html_(self) -> str:
        headline, *blocks = self.summary_blocks()
        title = f"<p><strong>{html.escape(str(headline))}</strong></p>"
        return f'<div class="uqdesign">{title}{html_blocks(blocks)}</div>'


def text_blocks(blocks: Iterable[Block]) -> str:
    texts = [
        _filled(plain(each)) if isinstance(each, str) else _text_table(each) for each in blocks
    ]
    return "\n\n".join(texts) + "\n"


def plain(text: str) -> str:
    """With each of numpy's numbers as a number, and not as the call that would make it."""
    return re.sub(r"\bnp\.(?:float|u?int|str_)\d*\(([^()]*)\)", r"\1", text)


def _filled(paragraph: str) -> str:
    """An indented line stands alone, as an equation does."""
    text, *lines = paragraph.split(_LINE)
    filled = [textwrap.fill(line, _TEXT_WIDTH - 2, subsequent_indent=" " * 6) for line in lines]
    return _LINE.join([textwrap.fill(text, _TEXT_WIDTH), *filled])


def figure(value: object, digits: int = 6) -> str:
    """A table cell as text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        value = float(value)
        if math.isnan(value):
            return "–"
        needs_exponent = abs(value) >= 10**digits
        large_integer = value.is_integer() and abs(value) >= _LEAST_GROUPED
        if (needs_exponent or large_integer) and abs(value) < _MOST_GROUPED:
            return f"{value:,.0f}"
        return f"{value + 0.0:.{digits}g}"
    return "–" if value is None or value is pd.NA else plain(str(value))


def percentage(share: float) -> str:
    """One that would round to nothing is shown as the plain number."""
    return f"{share:.2g}" if 0 < share < _LEAST_PERCENTAGE else f"{share:.2%}"


def html_blocks(blocks: Iterable[Block]) -> str:
    return "\n".join(
        _html_paragraph(block) if isinstance(block, str) else html_table(block) for block in blocks
    )


def _html_paragraph(text: str) -> str:
    return f"<p>{html.escape(plain(text)).replace(_LINE, '<br>')}</p>"


def html_table(table: pd.DataFrame) -> str:
    header, *body = [[html.escape(cell) for cell in row] for row in _cells(table, _MOST_HTML_ROWS)]
    sides = {cell: ' class="words"' if cell in _WORDS else "" for cell in header}
    head = "".join(f"<th{sides[cell]}>{cell}</th>" for cell in header)
    rows = ""
    for label, *cells in body:
        # A narrow page shows each cell beside its heading.
        data = [
            f'<td data-heading="{h}"{sides[h]}>{cell}</td>'
            for h, cell in zip(header[1:], cells, strict=True)
        ]
        rows += f"<tr><th>{label}</th>{''.join(data)}</tr>"
    rest = "".join(f"<p>{text}</p>" for text in _left_out(table, _MOST_HTML_ROWS))
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>{rest}"


def _text_table(table: pd.DataFrame) -> str:
    rows = _cells(table, _MOST_ROWS)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    is_left = [k == 0 or name in _WORDS for k, name in enumerate(rows[0])]
    lines = []
    for row in rows:
        cells = zip(row, widths, is_left, strict=True)
        padded = [cell.ljust(width) if left else cell.rjust(width) for cell, width, left in cells]
        lines.append("  ".join(["", *padded]).rstrip())
    return "\n".join([*lines, *(f"  {text}" for text in _left_out(table, _MOST_ROWS))])


def _left_out(table: pd.DataFrame, most_rows: int) -> Iterator[str]:
    if len(table) > most_rows:
        yield f"… and {len(table) - most_rows:,} more rows"
    if table.shape[1] > _MOST_COLUMNS:
        yield f"… and {table.shape[1] - _COLUMNS_SHOWN - 1:,} more columns"


def _cells(table: pd.DataFrame, most: int) -> list[list[str]]:
    """Return the header and at most `most` rows as text, each with its label first."""
    if table.shape[1] > _MOST_COLUMNS:
        table = table.iloc[:, [*range(_COLUMNS_SHOWN), -1]]
    header = [str(table.index.name or ""), *map(str, table.columns)]
    return [header, *([figure(cell) for cell in row] for row in table.iloc[:most].itertuples())]
