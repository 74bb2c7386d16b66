"""The cells of an xlsx workbook, by openpyxl's parsers.

`load_workbook` also reads styles, drawings, names and extensions, and warns of all that it could
not save again. None of those holds a value, so they are never opened here.
"""

import datetime
import io
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet._reader import ROW_TAG, WorkSheetParser
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

from uqdesign.tables._grid import check_size

# The XML element that lists a range of merged cells. openpyxl's row parser does not report it.
_MERGED_TAG = f"{{{SHEET_MAIN_NS}}}mergeCell"


def read_sheets(content: bytes) -> dict[str, list[list[object]]]:
    """The rows of each worksheet, from A1, by its title."""
    book = ExcelReader(io.BytesIO(content), keep_links=False)
    with book.archive:
        book.read_manifest()
        book.read_strings()
        book.read_workbook()
        styles = Stylesheet()
        if ARC_STYLE in book.valid_files:
            styles = Stylesheet.from_tree(fromstring(book.archive.read(ARC_STYLE)))
        parts = {sheet.name: book.parser.rels[sheet.id] for sheet in book.parser.sheets if sheet.id}
        sheets = {}
        for title, part in parts.items():
            if part.target in book.valid_files and "chartsheet" not in part.Type:
                sheets[title] = _rows(_cells(book, part.target, styles))
        return sheets


def _cells(book: ExcelReader, part: str, styles: Stylesheet) -> dict[tuple[int, int], object]:
    """Return the values of one sheet by row and column, both counted from one."""
    # Each row is parsed twice: for the results of its formulas, and for what was typed.
    results = WorkSheetParser(None, book.shared_strings, data_only=True)
    formulas = WorkSheetParser(None, book.shared_strings, data_only=False)
    cells: dict[tuple[int, int], object] = {}
    with book.archive.open(part) as source:
        for _, element in iterparse(source):
            if element.tag == ROW_TAG:
                _, result_cells = results.parse_row(element)
                _, typed_cells = formulas.parse_row(element)
                for cell, typed in zip(result_cells, typed_cells, strict=True):
                    cells[cell["row"], cell["column"]] = _value(cell, typed, styles, book.wb.epoch)
                element.clear()
            elif element.tag == _MERGED_TAG:
                # A merged range shows its first cell, whatever the others still hold.
                left, top, right, bottom = range_boundaries(element.get("ref"))
                for row in range(top, bottom + 1):
                    first_hidden = left + 1 if row == top else left
                    for column in range(first_hidden, right + 1):
                        cells[row, column] = None
    return cells


def _value(
    cell: dict[str, Any], typed: dict[str, Any], styles: Stylesheet, epoch: datetime.datetime
) -> object:
    """Return what the cell shows. A number in a date format becomes a date."""
    value = cell["value"]
    style = cell["style_id"]
    if cell["data_type"] != "n":
        return value
    if value is None:
        # A formula that was never calculated is kept, so that its row does not pass for empty.
        return typed["value"]
    if style not in styles.date_formats:
        return value
    try:
        return from_excel(value, epoch, timedelta=style in styles.timedelta_formats)
    except (OverflowError, ValueError):
        return "#VALUE!"


def _rows(cells: dict[tuple[int, int], object]) -> list[list[object]]:
    height = max((row for row, _ in cells), default=0)
    width = max((column for _, column in cells), default=0)
    check_size(height, width, "The workbook")
    return [[cells.get((i + 1, j + 1)) for j in range(width)] for i in range(height)]
