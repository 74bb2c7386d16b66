"""Numbers that loggers write in place of a reading."""

import re

import numpy as np

from uqdesign.support import Array, abridged, warn

# The usual fault codes: runs of nines or eights, and the limits of 16-bit and 32-bit integers.
_USUAL_CODES = re.compile(
    r"-?(9{2,}(\.9+0?)?|9\.99+|[67]999|999\.25|3276[78]|65535|214748364[78]|8888+)"
)
# No measurement is this large, so such a value is suspect whatever its digits.
_HUGE = 1e30
# A usual code of at least this size is seldom a true reading, so less evidence is asked of it.
_LARGE_CODE = 999
# A negative value that is not a usual code must occur this often to be suspected.
_FEWEST_REPEATS = 3
# The rest of a column needs this many distinct values to show that a usual code is out of place.
_FEWEST_LEVELS_FOR_USUAL_CODE = 5
# Any other negative value needs more, since it may be one of a few settings.
_FEWEST_LEVELS_FOR_OTHER_CODE = 10


def warn_of_fault_codes(values: Array, names: list[str], where: str) -> None:
    """Warn if the least or the greatest value of any column looks like a fault code."""
    lowest = values.min(axis=0).tolist()
    highest = values.max(axis=0).tolist()
    found = []
    for j, extremes in enumerate(zip(lowest, highest, strict=True)):
        for code in dict.fromkeys(extremes):
            is_usual = bool(_USUAL_CODES.fullmatch(f"{code:.10g}")) or abs(code) >= _HUGE
            if (is_usual or code < 0) and _stands_apart(values[:, j], code, is_usual):
                count = np.count_nonzero(values[:, j] == code)
                found.append((code, f"{code:.10g} in {count:,} of the rows of {names[j]!r}"))
    if found:
        codes = ", ".join(f"{code:.10g}" for code in dict.fromkeys(code for code, _ in found))
        warn(
            f"What looks like a fault code was taken as data in {where}: "
            f"{abridged(text for _, text in found)}. To leave such rows out, pass "
            f"fault_codes=[{codes}] and missing='drop'."
        )


def _stands_apart(column: Array, code: float, is_usual: bool) -> bool:
    """Whether the value lies so far from the rest of its column that it is probably a code.

    Its distance from the nearest other value is compared with the width of the middle 90 % of the
    others. `is_usual` says that it is one of the codes that loggers commonly write.
    """
    rest = column[column != code]
    repeats = len(column) - len(rest)
    if not is_usual and repeats < _FEWEST_REPEATS:
        return False
    if not len(rest):
        return is_usual and code <= -_LARGE_CODE
    gap = np.abs(rest - code).min()
    low, high = np.quantile(rest, [0.05, 0.95])
    if is_usual and abs(code) >= _LARGE_CODE:
        return bool(gap > (high - low) / 2 or (code < 0 and gap > -code / 2))
    fewest_levels = _FEWEST_LEVELS_FOR_USUAL_CODE if is_usual else _FEWEST_LEVELS_FOR_OTHER_CODE
    return bool(gap > high - low) and len(np.unique(rest)) >= fewest_levels
