"""Finds the header and the data among a file's titles, site tables, units and legends."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from enum import Enum
from typing import NamedTuple

from uqdesign.errors import InputError
from uqdesign.support import listing
from uqdesign.tables._cells import is_label, is_number, is_time
from uqdesign.tables._grid import Grid, spread_over
from uqdesign.tables._summaries import names_a_summary

# A run of this many rows of numbers is taken to be the data, which saves looking at the rest.
_LONG_RUN = 300
# In a wide table, so is a run that holds this many numbers.
_MANY_NUMBERS = 5000
# Such a run must still have this many rows, since a few wide rows may be part of a preamble.
_SHORTEST_WIDE_RUN = 4
# A column is numeric if one in this many of its cells is a number. The others may be fault texts.
_CELLS_PER_NUMBER = 5
# A comment mark, which some programs put in front of the header.
_COMMENT = re.compile(r"(#+|//|!) ?")
# One unit, or one of the words that loggers write in a row of units, such as TS and Avg.
_ONE_UNIT = (
    r"[°º˚]?[CFK]|deg(rees?)?[ _.]?\w*|[°%‰]|pct|percent|pp[mb]v?|celsius|kelvin|ratio|frac|"
    r"[kMGTmcdhµμun]?(Wh?|Pa|J|V|A|g|m|s|[lL]|mol|Hz|N|t|bar|VAr?)[23²³]?|psi[ag]?|bar[ag]|atm|mb|"
    r"h|hr|min|sec|d|day|yr|mo|dy|mn|mph|kph|kts?|rpm|in|ft|lbs?|gal|gpm|Volts?|Amps?|Nm[3³]|"
    r"EUR|USD|GBP|[$€£]|UTC|TS|RN|Smp|Avg|Max|Min|Tot|Std|\w*unitless|dimensionless|(?i:units?:?)"
)
# A cell in a row of units: anything in brackets, a product or ratio of units, or a reciprocal.
_UNIT = re.compile(rf"[\[(].*[\])]|({_ONE_UNIT})( ?[/·*^ ] ?(\w{{1,6}}|-\d)(-\d)?)*|1/\w+")
# An EnergyPlus weather file has this many records about the site, and then columns with no names.
_EPW_RECORDS = 8
_EPW_FIELDS = [
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "source",
    "dry bulb",
    "dew point",
    "relative humidity",
    "pressure",
    "extraterrestrial horizontal",
    "extraterrestrial normal",
    "infrared",
    "global horizontal",
    "direct normal",
    "diffuse horizontal",
    "global illuminance",
    "direct illuminance",
    "diffuse illuminance",
    "zenith luminance",
    "wind direction",
    "wind speed",
    "sky cover",
    "opaque sky cover",
]


class Kind(Enum):
    """What a cell holds, or what most cells of a column hold."""

    NUMBER = 0
    TIME = 1
    TEXT = 2


class Layout(NamedTuple):
    names: list[str]
    rows: list[int]
    """The positions of the rows of data."""
    numeric: set[int]
    """The positions of the columns of numbers."""


def heading(cell: object) -> str:
    """Return the cell as a heading. The one that pandas makes up for a blank counts as blank."""
    text = "" if cell is None else str(cell)
    return "" if re.fullmatch(r"Unnamed: \d+", text) else text


def layout_of(
    grid: Grid, header: int | str | None, wanted: Collection[str], where: str, notes: list[str]
) -> Layout:
    """Return the headings of the grid, its rows of data and its columns of numbers.

    `header` is a row's number, "auto" or None. `wanted` has the headings that the user named.
    Every row that is passed over is reported in `notes`.
    """
    header_number = header if isinstance(header, int) else 0
    known: list[str] = []
    if _is_energyplus_weather(grid):
        known = list(_EPW_FIELDS) if header is not None else []
        header, header_number = None, _EPW_RECORDS
    if wanted and all(re.fullmatch(r"column \d+", name) for name in wanted):
        known = []
    reader = _Reader(grid, wanted, where, header_number)
    if header is None:
        top = None
        start = next(k for k in range(reader.first, len(grid)) if reader.is_data(k))
        names = known + [f"column {j + 1}" for j in range(len(known), max(reader.kinds) + 1)]
    else:
        top = reader.header() if header == "auto" else reader.first - 1
        start = top + 1
        names = reader.names(top)

    table_start = start if top is None else top
    titles = sum(1 for k in range(table_start) if _used(grid[k]))
    if titles:
        opening = "The data start in" if top is None else "The header is"
        number = grid.numbers[table_start]
        notes.append(f"{opening} row {number}; rows above it passed over: {titles}.")

    end = reader.end(start)
    unusual = grid.unusual(range(start, end), top)
    passed = {
        "units or further headings": [] if top is None else list(reader.units(top)),
        "comments": [k for k in unusual if reader.is_comment(k)],
    }
    if top is not None:
        passed["the header again"] = [k for k in unusual if grid[k] == grid[top]]
    passed["remarks or summaries under the data"] = [
        k for k in range(end, len(grid)) if _used(grid[k])
    ]
    for what, rows in passed.items():
        if rows:
            notes.append(f"Passed over as {what}: {rows_named([grid.numbers[k] for k in rows])}.")
    skipped = {k for rows in passed.values() for k in rows}
    return Layout(names, [k for k in range(start, end) if k not in skipped], reader.numeric)


def _is_energyplus_weather(grid: Grid) -> bool:
    opens = len(grid) > _EPW_RECORDS and grid[0][:1] == ["LOCATION"]
    return opens and grid[_EPW_RECORDS - 1][:1] == ["DATA PERIODS"]


def rows_named(labels: Collection[object]) -> str:
    """Return a phrase such as "row 3" or "rows 3, 4"."""
    noun = "rows" if len(labels) > 1 else "row"
    return f"{noun} {listing(labels)}".replace("'", "")


def _used(row: list[object]) -> list[int]:
    """Return the positions of the cells that are not empty."""
    return [j for j, cell in enumerate(row) if cell is not None]


def _kind(cell: object) -> Kind:
    if is_number(cell):
        return Kind.NUMBER
    if is_time(cell):
        return Kind.TIME
    return Kind.TEXT


def _column_kind(counts: Counter[Kind]) -> Kind:
    """Return the kind of a column, given how many of its cells are of each kind."""
    if _CELLS_PER_NUMBER * counts[Kind.NUMBER] >= counts.total():
        return Kind.NUMBER
    commonest, _ = counts.most_common()[0]
    return commonest


class _Reader:
    """Learns what a row of data is like from the largest run of numbers, and judges rows by that.

    `first` is the position of the first row below the header that the user named, or else zero.
    `kinds` has the kind of each column, by its position.
    """

    def __init__(self, grid: Grid, wanted: Collection[str], where: str, header: int) -> None:
        self._grid = grid
        self._wanted = set(wanted)
        self._where = where
        self.first = sum(number <= header for number in grid.numbers[:header])
        self._counts: dict[int, int] = {}
        self._run = self._largest_run()

        sample = spread_over(self._run, len(grid[self._run[0]]))
        seen: dict[int, Counter[Kind]] = {}
        for k in sample:
            for j in _used(grid[k]):
                seen.setdefault(j, Counter())[_kind(grid[k][j])] += 1
        self.kinds = {j: _column_kind(counts) for j, counts in seen.items()}
        self.numeric = {j for j, kind in self.kinds.items() if kind is Kind.NUMBER}
        self._timed = [j for j, kind in self.kinds.items() if kind is Kind.TIME]

        # A header must span the columns that most rows fill. Of the text that ends a row, only the
        # first cell counts, since a remark that holds the delimiter runs over several.
        self._spanned = {j for j, counts in seen.items() if 2 * counts.total() > len(sample)}
        remark = max(j for j, kind in self.kinds.items() if kind is not Kind.TEXT) + 1
        self._spanned -= set(range(remark + 1, max(self.kinds) + 1))

    def _numbers(self, k: int) -> int:
        """Count the numbers in a row. A comment has none."""
        if k not in self._counts:
            row = self._grid[k]
            self._counts[k] = 0 if self.is_comment(k) else sum(map(is_number, row))
        return self._counts[k]

    def _largest_run(self) -> list[int]:
        """Return the positions of the run of rows that holds the most numbers.

        A row of words ends a run. An empty row, a comment or a time without readings does not.
        """
        best: list[int] = []
        most = 0
        run: list[int] = []
        total = 0
        for k in range(self.first, len(self._grid)):
            numbers = self._numbers(k)
            if numbers:
                run.append(k)
                total += numbers
                if total > most:
                    best = run
                    most = total
                is_large = total >= _MANY_NUMBERS and len(run) >= _SHORTEST_WIDE_RUN
                if is_large or len(run) >= _LONG_RUN:
                    break
            elif self._ends_a_run(k):
                run = []
                total = 0
        if not best:
            below = f" below row {self._grid.numbers[self.first - 1]}" if self.first else ""
            raise InputError(f"There are no rows of numbers in {self._where}{below}.")
        return best

    def _ends_a_run(self, k: int) -> bool:
        row = self._grid[k]
        has_words = any(isinstance(cell, str) and is_label(cell) for cell in row)
        return has_words and not self.is_comment(k) and not any(map(is_time, row))

    def is_comment(self, k: int) -> bool:
        """Whether the row starts with "#", other than in a spreadsheet error or a case's label."""
        cells = [cell for cell in self._grid[k] if cell is not None]
        if not cells:
            return False
        first = cells[0]
        if not isinstance(first, str) or not first.startswith("#"):
            return False
        if re.match(r"#\S*[!?A]$", first):  # Such as #REF! or #N/A.
            return False
        # A row that starts "#3" or "# 3" and goes on with numbers is a case.
        rest = cells[1:]
        is_case = re.fullmatch(r"#\w+|# \w*\d\w*", first) and rest and all(map(is_number, rest))
        return not is_case

    def is_data(self, k: int) -> bool:
        """Whether it has a number or a time where the data do, and no word in place of a time."""
        row = self._cells(k)
        times = [row[j] for j in self._timed if row[j] is not None]
        if self.is_comment(k) or (times and not is_time(times[0])):
            return False
        return bool(times) or any(is_number(row[j]) for j in self.numeric)

    def _cells(self, k: int) -> list[object]:
        """Return the row, padded with empty cells to the width of the data."""
        row = self._grid[k]
        return row + [None] * (max(self.kinds) + 1 - len(row))

    def names(self, k: int) -> list[str]:
        """Return the row as headings, without any comment mark in front of the first."""
        names = [heading(cell) for cell in self._grid[k]]
        if not any(names):
            raise InputError(f"Row {self._grid.numbers[k]} of {self._where} is empty.")
        mark = _COMMENT.match(names[0])
        if mark and names[0] not in self._wanted:
            bare = names[0][mark.end() :]
            if bare:
                names[0] = bare
            elif self._grid.delimiter == " ":
                del names[0]
        return names

    def header(self) -> int:
        """Return the position of the row of names above the first rows that are like the data."""
        groups = list(self._candidates())
        if not groups:
            raise InputError(
                f"No header was found in {self._where}: above the numbers there must be a row that "
                "names every column. Pass header= with that row's number, or header=None."
            )
        if self._wanted:
            named = [[k for k in group if self._has_wanted(k)] for group in groups]
            groups = [group for group in named if group] or groups
        group = next((g for g in groups[:-1] if self._heads_data(g[-1])), groups[-1])
        # A comment is the header only if nothing else is. Units right under a candidate are not.
        group = [k for k in group if not self.is_comment(k)] or group
        group = [k for k in group if k - 1 not in group or not self._is_units(k)]
        follows_a_rival = group[-1] - 1 in group
        if len(self._spanned) > 1 and follows_a_rival and not self.is_comment(group[-1]):
            first, second = (self._grid.numbers[k] for k in group[-2:])
            raise InputError(
                f"Rows {first} and {second} of {self._where} could each be the header. Say which, "
                f"as in header={first}."
            )
        return group[-1]

    def _has_wanted(self, k: int) -> bool:
        return self._wanted <= set(self.names(k))

    def _candidates(self) -> Iterator[list[int]]:
        """Yield the rows that could be the header, in groups that rows of numbers separate."""
        # The run's first row is looked at too, since headings may be numbers.
        stop = self._run[1] if len(self._run) > 1 else self._run[0]
        group: list[int] = []
        for k in range(stop):
            if self._could_head(k):
                group.append(k)
            elif group and self._numbers(k):
                yield group
                group = []
        if group:
            yield group

    def _could_head(self, k: int) -> bool:
        """Whether the row has the wanted headings, or else words over every column of the data."""
        row = self._grid[k]
        if not _used(row):
            return False
        names = self.names(k) if any(map(heading, row)) else []
        filled = [name for name in names if name]
        if self._wanted and self._wanted <= set(filled) and self._numbers(k) != 1:
            return True
        # pandas leaves its index without a heading.
        needed = self._spanned - {0} if len(self._spanned) > 1 else self._spanned
        spans = all(j < len(names) and names[j] for j in needed)
        if self._grid.delimiter == " ":
            spans &= len(filled) == max(self.kinds) + 1
        if not spans or self._has_time(k) or any(map(is_number, filled)):
            return False
        half_are_words = 2 * sum(map(is_label, filled)) >= len(filled)
        all_in_brackets = all(name[0] in "[(" and name[-1] in "])" for name in filled)
        return half_are_words and not all_in_brackets

    def _has_time(self, k: int) -> bool:
        """Whether the row has a time in a column where the data have times."""
        return any(is_time(self._cells(k)[j]) for j in self._timed)

    def _heads_data(self, k: int) -> bool:
        """Whether the data follow this row, and not a single row that describes the site."""
        grid = self._grid
        below = next(j for j in range(k + 1, len(grid)) if self._numbers(j))
        row = self._cells(below)
        alike = all(
            row[j] is None or _kind(row[j]) is kind
            for j, kind in self.kinds.items()
            if j in self._spanned
        )
        alone = below + 1 < len(grid) and not _used(grid[below + 1])
        return alike and not alone and max(_used(row)) <= max(self.kinds)

    def _is_units(self, k: int) -> bool:
        """Whether at least half of what the row has in the numeric columns is units."""
        if not _used(self._grid[k]) or self._has_time(k):
            return False
        names = self.names(k) if any(map(heading, self._grid[k])) else []
        cells = [n for j, n in enumerate(names) if n not in ("", "-", "1") and j in self.numeric]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        return units > 0 and 2 * units >= len(cells) and not any(map(is_number, cells))

    def units(self, header: int) -> Iterator[int]:
        """Yield the rows under the header that describe the columns, such as their units."""
        for k in range(header + 1, self._run[-1]):
            if not _used(self._grid[k]):
                continue
            if self._is_units(k) or self._lacks_its_place(k, header):
                yield k
            elif not self.is_comment(k):
                return

    def _lacks_its_place(self, k: int, header: int) -> bool:
        """Whether it has no time where the data do, or a word where a number places each row."""
        row = self._cells(k)
        if self.is_comment(k):
            return False
        if self._timed:
            return not self._has_time(k)
        is_unread = bool(self._wanted) and self.names(header)[0] not in self._wanted
        return is_unread and 0 in self.numeric and is_label(row[0]) and not is_time(row[0])

    def end(self, start: int) -> int:
        """Return the position at which the legends and summaries under the data begin."""
        grid = self._grid
        last_data = start
        for k in range(len(grid) - 1, start, -1):
            if self.is_data(k) and not self._is_summary(k):
                last_data = k
                break
        for k in range(last_data + 1, len(grid)):
            if not _used(grid[k]) or self.is_comment(k) or self._is_summary(k):
                # A row of marks such as "n/a" or "Bad" further down is still part of the data.
                if not any(self._is_a_lost_reading(j) for j in range(k, len(grid))):
                    return k
            elif self._is_legend(k):
                return k
        return len(grid)

    def _is_legend(self, k: int) -> bool:
        """Whether the row is one cell of text: a sentence, or a lone word under several columns."""
        row = self._grid[k]
        used = _used(row)
        if len(used) != 1:
            return False
        text = row[used[0]]
        if not isinstance(text, str) or not is_label(text):
            return False
        is_sentence = ":" in text or text.count(" ") > 1
        return is_sentence or (len(row) == 1 and len(self._spanned) > 1)

    def _is_a_lost_reading(self, k: int) -> bool:
        """Whether the row has no names or times, but marks such as "n/a" in place of numbers."""
        cells = [cell for cell in self._grid[k] if cell is not None]
        plain = not self.is_comment(k) and not any(map(is_label, cells))
        return plain and any(re.search(r"\w", str(cell)) for cell in cells)

    def _is_summary(self, k: int) -> bool:
        """Whether the row starts with a word such as "Average" where the data have no names."""
        row = self._grid[k]
        used = _used(row)
        if not used:
            return False
        return names_a_summary(row[used[0]]) and self.kinds.get(used[0]) is not Kind.TEXT
