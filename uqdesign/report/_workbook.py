"""A review as a workbook: a sheet for each section, with numbers as numbers and text as text."""

import io
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from uqdesign.report._review import Section
from uqdesign.support import figure

# In characters: the widths of the first column, of each other, and of a paragraph across them.
_FIRST_WIDTH, _WIDTH, _PARAGRAPH_COLUMNS = 44, 15, 7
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
        self._write([table.index.name or "", *map(str, table.columns)], True)
        for row in table.itertuples():
            self._write(row)
        self._row += 1

    def _write(self, values: Iterable[object], is_heading: bool = False) -> None:
        for column, value in enumerate(values, 1):
            cell = self.cells.cell(self._row, column)
            if isinstance(value, bool | np.bool_):
                cell.value = bool(value)
            elif isinstance(value, numbers.Real) and not math.isinf(value):
                cell.value = None if math.isnan(value) else float(value)
            elif value != "":
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", figure(value))[:_MOST_CHARACTERS]
                # Otherwise a name that begins with "=" would be a formula, and "#N/A" an error.
                cell.data_type, cell.quotePrefix = "s", cell.value[:1] in "=+-@"
            if is_heading:
                cell.font = Font(bold=True)
        self._row += 1
