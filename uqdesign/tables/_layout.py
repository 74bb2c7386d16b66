"""Finds the header and the data among a file's titles, site tables, units and legends."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from enum import Enum
from typing import Any, NamedTuple

from uqdesign.errors import InputError
from uqdesign.support import listing
from uqdesign.tables._cells import is_label, is_number, is_time
from uqdesign.tables._grid import Grid, spread_over
from uqdesign.tables._summaries import names_a_summary

# A run of this many rows of numbers, or this many numbers, is the data. Nothing after it is read.
_LONG_RUN, _MANY_NUMBERS = 300, 5000
_COMMENT = re.compile(r"(#+|//|!) ?")
_ONE_UNIT = (
    r"[°º˚]?[CFK]|deg(rees?)?[ _.]?\w*|[°%‰]|pct|percent|pp[mb]v?|celsius|kelvin|ratio|frac|"
    r"[kMGTmcdhµμun]?(Wh?|Pa|J|V|A|g|m|s|[lL]|mol|Hz|N|t|bar|VAr?)[23²³]?|psi[ag]?|bar[ag]|atm|mb|"
    r"h|hr|min|sec|d|day|yr|mo|dy|mn|mph|kph|kts?|rpm|in|ft|lbs?|gal|gpm|Volts?|Amps?|Nm[3³]|"
    r"EUR|USD|GBP|[$€£]|UTC|TS|RN|Smp|Avg|Max|Min|Tot|Std|\w*unitless|dimensionless|(?i:units?:?)"
)
_UNIT = re.compile(rf"[\[(].*[\])]|({_ONE_UNIT})( ?[/·*^ ] ?(\w{{1,6}}|-\d)(-\d)?)*|1/\w+")


class Kind(Enum):
    NUMBER, TIME, TEXT = range(3)


class Layout(NamedTuple):
    names: list[str]
    rows: list[int]
    """The positions of the data."""
    numeric: set[int]


def heading(cell: Any) -> str:
    text = "" if cell is None else str(cell)
    return "" if re.fullmatch(r"Unnamed: \d+", text) else text


def layout_of(
    grid: Grid, header: int | str | None, wanted: Collection[str], where: str, notes: list[str]
) -> Layout:
    """`wanted` has the headings that the user named. What is passed over goes into `notes`."""
    reader = _Reader(grid, wanted, where, header if isinstance(header, int) else 0)
    if header is None:
        top, start = None, next(k for k in range(len(grid)) if reader.is_data(k))
        names = [f"column {j + 1}" for j in range(max(reader.kinds) + 1)]
    else:
        top = reader.header() if header == "auto" else reader.first - 1
        start, names = top + 1, reader.names(top)
    if titles := sum(bool(_used(grid[k])) for k in range(start if top is None else top)):
        first = "The data start in" if top is None else "The header is"
        number = grid.numbers[start if top is None else top]
        notes.append(f"{first} row {number}; rows above it passed over: {titles}.")
    end = reader.end(start)
    unusual = grid.unusual(range(start, end), top)
    passed = {
        "units": [] if top is None else list(reader.units(top)),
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


def rows_named(labels: Collection[object]) -> str:
    return f"row{'s' * (len(labels) > 1)} {listing(labels)}".replace("'", "")


def _used(row: list[Any]) -> list[int]:
    return [j for j, cell in enumerate(row) if cell is not None]


def _kind(cell: Any) -> Kind:
    return Kind.NUMBER if is_number(cell) else Kind.TIME if is_time(cell) else Kind.TEXT


class _Reader:
    """Learns what a row of data is like from the largest run of numbers, and judges by that."""

    def __init__(self, grid: Grid, wanted: Collection[str], where: str, header: int) -> None:
        self._grid, self._wanted, self._where = grid, set(wanted), where
        self.first = sum(number <= header for number in grid.numbers[:header])
        self._counts: dict[int, int] = {}
        self._run = self._largest_run()
        seen: dict[int, Counter[Kind]] = {}
        for k in (sample := spread_over(self._run, len(grid[self._run[0]]))):
            for j in _used(grid[k]):
                seen.setdefault(j, Counter())[_kind(grid[k][j])] += 1
        self.kinds = {
            j: Kind.NUMBER if 5 * kinds[Kind.NUMBER] >= kinds.total() else kinds.most_common()[0][0]
            for j, kinds in seen.items()
        }
        self.numeric = {j for j, kind in self.kinds.items() if kind is Kind.NUMBER}
        self._timed = [j for j, kind in self.kinds.items() if kind is Kind.TIME]
        self._spanned = {j for j, kinds in seen.items() if 2 * kinds.total() > len(sample)}
        # A last remark runs over several cells if it holds the delimiter.
        last = max(j for j, kind in self.kinds.items() if kind is not Kind.TEXT) + 1
        self._spanned -= set(range(last + 1, max(self.kinds) + 1))

    def _numbers(self, k: int) -> int:
        if k not in self._counts:
            row = self._grid[k]
            self._counts[k] = 0 if self.is_comment(k) else sum(map(is_number, row))
        return self._counts[k]

    def _largest_run(self) -> list[int]:
        best, most, run, total = list[int](), 0, list[int](), 0
        for k in range(self.first, len(self._grid)):
            row = self._grid[k]
            if self._numbers(k):
                run.append(k)
                if (total := total + self._numbers(k)) > most:
                    best, most = run, total
                if len(run) >= _LONG_RUN or (total >= _MANY_NUMBERS and len(run) > 3):
                    break
            elif any(isinstance(cell, str) and is_label(cell) for cell in row) and not (
                self.is_comment(k) or any(map(is_time, row))
            ):
                run, total = [], 0
        if not best:
            below = f" below row {self._grid.numbers[self.first - 1]}" if self.first else ""
            raise InputError(f"There are no rows of numbers in {self._where}{below}.")
        return best

    def is_comment(self, k: int) -> bool:
        """A row that starts "#3" or "# 3" and goes on with numbers may be a case."""
        first, *rest = [cell for cell in self._grid[k] if cell is not None] or [""]
        if not (isinstance(first, str) and first.startswith("#")) or re.match(r"#\S*[!?A]$", first):
            return False
        return not (re.fullmatch(r"#\w+|# \w*\d\w*", first) and rest and all(map(is_number, rest)))

    def is_data(self, k: int) -> bool:
        """Whether it has a number or a time where the data do, and no word in place of a time."""
        row = self._cells(k)
        times = [row[j] for j in self._timed if row[j] is not None]
        if self.is_comment(k) or (times and not is_time(times[0])):
            return False
        return bool(times) or any(is_number(row[j]) for j in self.numeric)

    def _cells(self, k: int) -> list[Any]:
        return self._grid[k] + [None] * (max(self.kinds) + 1 - len(self._grid[k]))

    def names(self, k: int) -> list[str]:
        names = [heading(cell) for cell in self._grid[k]]
        if not any(names):
            raise InputError(f"Row {self._grid.numbers[k]} of {self._where} is empty.")
        if (mark := _COMMENT.match(names[0])) and names[0] not in self._wanted:
            if bare := names[0][mark.end() :]:
                names[0] = bare
            elif self._grid.delimiter == " ":
                del names[0]
        return names

    def header(self) -> int:
        """The row of names above the first rows that are like the data."""
        groups = list(self._candidates())
        if not groups:
            raise InputError(
                f"No header was found in {self._where}: above the numbers there must be a row that "
                "names every column. Pass header= with that row's number, or header=None."
            )
        if self._wanted:
            named = [[k for k in g if self._wanted <= set(self.names(k))] for g in groups]
            groups = [group for group in named if group] or groups
        group = next((g for g in groups[:-1] if self._heads_data(g[-1])), groups[-1])
        group = [k for k in group if not self.is_comment(k)] or group
        group = [k for k in group if k - 1 not in group or not self._is_units(k)]
        if len(self._spanned) > 1 and group[-1] - 1 in group and not self.is_comment(group[-1]):
            first, second = (self._grid.numbers[k] for k in group[-2:])
            raise InputError(
                f"Rows {first} and {second} of {self._where} could each be the header. Say which, "
                f"as in header={first}."
            )
        return group[-1]

    def _candidates(self) -> Iterator[list[int]]:
        """Rows that could be the header, in groups that rows of numbers part."""
        group = list[int]()
        for k in range(self._run[min(1, len(self._run) - 1)]):
            if self._could_head(k):
                group.append(k)
            elif group and self._numbers(k):
                yield group
                group = []
        yield from [group] if group else []

    def _could_head(self, k: int) -> bool:
        if not _used(row := self._grid[k]):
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
        return (
            spans
            and not any(is_time(self._cells(k)[j]) for j in self._timed)
            and not any(map(is_number, filled))
            and 2 * sum(map(is_label, filled)) >= len(filled)
            and not all(name[0] in "[(" and name[-1] in "])" for name in filled)
        )

    def _heads_data(self, k: int) -> bool:
        """Whether data follow it, and not one row about the site."""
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
        if not _used(self._grid[k]) or any(is_time(self._cells(k)[j]) for j in self._timed):
            return False
        names = self.names(k) if any(map(heading, self._grid[k])) else []
        cells = [n for j, n in enumerate(names) if n not in ("", "-", "1") and j in self.numeric]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        return units > 0 and 2 * units >= len(cells) and not any(map(is_number, cells))

    def units(self, header: int) -> Iterator[int]:
        """The rows under the header that describe the columns."""
        for k in range(header + 1, self._run[-1]):
            if not _used(self._grid[k]):
                continue
            timeless = self._timed and not self._numbers(k) and not self.is_data(k)
            if self._is_units(k) or (timeless and any(map(is_label, self._grid[k]))):
                yield k
            elif not self.is_comment(k):
                return

    def end(self, start: int) -> int:
        """Where the legends and summaries under the data begin."""
        grid = self._grid
        last = next(
            (k for k in range(len(grid) - 1, start, -1) if self.is_data(k) and not self._sums(k)),
            start,
        )
        for k in range(last + 1, len(grid)):
            used, row = _used(grid[k]), grid[k]
            if not used or self.is_comment(k) or self._sums(k):
                # A label such as "n/a" or "Bad" after an empty row is still a reading.
                if not any(self._is_a_lost_reading(j) for j in range(k, len(grid))):
                    return k
            elif len(used) == 1 and isinstance(text := row[used[0]], str):
                sentence = is_label(text) and (":" in text or text.count(" ") > 1)
                if sentence or (is_label(text) and len(row) == 1 and len(self._spanned) > 1):
                    return k
        return len(grid)

    def _is_a_lost_reading(self, k: int) -> bool:
        cells = [cell for cell in self._grid[k] if cell is not None]
        plain = not self.is_comment(k) and not any(map(is_label, cells))
        return plain and any(re.search(r"\w", str(cell)) for cell in cells)

    def _sums(self, k: int) -> bool:
        """Whether a word such as "Average" stands where the data have no names."""
        used = _used(row := self._grid[k])
        return (
            bool(used)
            and names_a_summary(row[used[0]])
            and self.kinds.get(used[0]) is not Kind.TEXT
        )
