"""A review as a workbook: a sheet for each section, with numbers as numbers and text as text."""

import copy
import io
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment
from openpyxl.utils import get_column_letter

from uqdesign.report._review import Section
from uqdesign.support import figure

# In characters: the least widths of the first column and of each other.
_FIRST_WIDTH, _WIDTH = 44, 15
# A column grows to fit its text, up to this many characters.
_MOST_WIDTH = 70
# For each character of a text. Bold letters and capitals are wider than the digit that is the unit.
_WIDTH_A_CHARACTER = 1.2
# A paragraph runs across this many columns.
_PARAGRAPH_COLUMNS = 7
# Without it, LibreOffice shows a truth value as 1 or 0.
_TRUTH_FORMAT = '"TRUE";"TRUE";"FALSE"'
# As many as fit in a column.
_MOST_DIGITS = 11
# In points.
_LINE_HEIGHT = 15
# A sheet has no more columns than this, and a cell no more characters.
_MOST_COLUMNS, _MOST_CHARACTERS = 16_384, 32_767


def as_workbook(title: str, sections: list[Section]) -> bytes:
    book = Workbook()
    book.remove(book.active)
    for section in sections:
        sheet = _Sheet(book.create_sheet(section.sheet))
        sheet.paragraph(
            f"{title}: {section.title}" if not book.index(sheet.cells) else section.title, True
        )
        for part in [*section.verdict, *section.content]:
            if isinstance(part, str):
                sheet.paragraph(part)
            elif isinstance(part, pd.DataFrame):
                sheet.table(part)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


class _Sheet:
    def __init__(self, cells: Any) -> None:
        self.cells = cells
        self._row = 1
        cells.sheet_format.defaultColWidth = _WIDTH
        cells.column_dimensions[get_column_letter(1)].width = _FIRST_WIDTH

    def paragraph(self, text: str, is_heading: bool = False) -> None:
        row, width = self._row, _FIRST_WIDTH + _WIDTH * (_PARAGRAPH_COLUMNS - 1)
        self._write([text], is_heading)
        self.cells.cell(row, 1).alignment = Alignment(wrap_text=True, vertical="top")
        self.cells.merge_cells(
            start_row=row, end_row=row, start_column=1, end_column=_PARAGRAPH_COLUMNS
        )
        lines = sum(len(line) // width + 1 for line in text.split("\n"))
        self.cells.row_dimensions[row].height = _LINE_HEIGHT * lines
        self._row += 1

    def table(self, table: pd.DataFrame) -> None:
        table = table.iloc[:, : _MOST_COLUMNS - 1]
        first_row = self._row
        self._write([table.index.name or "", *map(str, table.columns)], True)
        for row in table.itertuples():
            self._write(row)
        for column in self.cells.iter_cols(1, table.shape[1] + 1, first_row, self._row - 1):
            self._arrange(column)
        self._row += 1

    def _arrange(self, column: tuple[Any, ...]) -> None:
        """Fit a table's column to its text, and set the heading over its numbers."""
        heading, *body = column
        texts = [cell.value for cell in column if isinstance(cell.value, str)]
        needed = _WIDTH_A_CHARACTER * max(map(len, texts), default=0)
        dimensions = self.cells.column_dimensions[heading.column_letter]
        dimensions.width = max(dimensions.width, _WIDTH, min(needed, _MOST_WIDTH))
        if heading.column == 1:
            return
        if any(isinstance(cell.value, float | bool) for cell in body):
            heading.alignment = Alignment(horizontal="right")
            return
        for cell in column:
            cell.alignment = Alignment(horizontal="left", indent=1)

    def _write(self, values: Iterable[object], is_heading: bool = False) -> None:
        for column, value in enumerate(values, 1):
            cell = self.cells.cell(self._row, column)
            if isinstance(value, bool | np.bool_):
                cell.value, cell.number_format = bool(value), _TRUTH_FORMAT
            elif isinstance(value, numbers.Real) and not math.isinf(value):
                if not math.isnan(value):
                    cell.value, cell.number_format = float(value), _number_format(float(value))
            elif value != "":
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", figure(value))[:_MOST_CHARACTERS]
                # Otherwise a name that begins with "=" would be a formula, and "#N/A" an error.
                cell.data_type, cell.quotePrefix = "s", cell.value[:1] in "=+-@"
            if is_heading:
                font = copy.copy(cell.font)
                font.bold = True
                cell.font = font
        self._row += 1


def _number_format(value: float) -> str:
    """The cell keeps every digit, and shows those that the page shows."""
    shown = figure(value)
    if shown == "1" and value < 1:
        # A rare failure must not look like none.
        shown = figure(value, _MOST_DIGITS)
    digits, has_exponent, _ = shown.partition("e")
    whole, _, decimals = digits.partition(".")
    pattern = "#,##0" if "," in whole else "0"
    if decimals:
        pattern += "." + "0" * len(decimals)
    return f"{pattern}E+00" if has_exponent else pattern
