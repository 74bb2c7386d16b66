"""The cells of an xlsx workbook, by openpyxl's parsers.

`load_workbook` also reads styles, drawings, names and extensions, and warns of all that it could
not save again. None of those holds a value, so they are never opened here.
"""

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

_MERGED_TAG = f"{{{SHEET_MAIN_NS}}}mergeCell"


def read_sheets(content: bytes) -> dict[str, list[list[Any]]]:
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
        return {
            title: _rows(_cells(book, part.target, styles))
            for title, part in parts.items()
            if part.target in book.valid_files and "chartsheet" not in part.Type
        }


def _cells(book: ExcelReader, part: str, styles: Stylesheet) -> dict[tuple[int, int], Any]:
    results, formulas = (
        WorkSheetParser(None, book.shared_strings, data_only=only) for only in (True, False)
    )
    cells = {}
    with book.archive.open(part) as source:
        for _, element in iterparse(source):
            if element.tag == ROW_TAG:
                pairs = zip(
                    results.parse_row(element)[1], formulas.parse_row(element)[1], strict=True
                )
                for cell, typed in pairs:
                    cells[cell["row"], cell["column"]] = _value(cell, typed, styles, book.wb.epoch)
                element.clear()
            elif element.tag == _MERGED_TAG:
                # A merged range shows its first cell, whatever the others still hold.
                left, top, right, bottom = range_boundaries(element.get("ref"))
                for row in range(top, bottom + 1):
                    for column in range(left + (row == top), right + 1):
                        cells[row, column] = None
    return cells


def _value(cell: dict[str, Any], typed: dict[str, Any], styles: Stylesheet, epoch: Any) -> Any:
    value, style = cell["value"], cell["style_id"]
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


def _rows(cells: dict[tuple[int, int], Any]) -> list[list[Any]]:
    height, width = (max((place[k] for place in cells), default=0) for k in (0, 1))
    check_size(height, width, "The workbook")
    return [[cells.get((i + 1, j + 1)) for j in range(width)] for i in range(height)]
