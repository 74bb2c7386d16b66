"""Numbers that loggers write in place of a reading."""

import re

import numpy as np

from uqdesign.support import Array, abridged, warn

_NINES = re.compile(r"-?(9{2,}(\.9+0?)?|9\.99+|[67]999|999\.25|3276[78]|65535|214748364[78]|8888+)")
_HUGE = 1e30


def warn_of_fault_codes(values: Array, names: list[str], where: str) -> None:
    found = []
    for j, ends in enumerate(
        zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True)
    ):
        for code in dict.fromkeys(ends):
            suspect = _NINES.fullmatch(f"{code:.10g}") or abs(code) >= _HUGE
            if (suspect or code < 0) and _stands_apart(values[:, j], code, bool(suspect)):
                count = np.count_nonzero(values[:, j] == code)
                found.append((code, f"{code:.10g} in {count:,} of the rows of {names[j]!r}"))
    if found:
        codes = ", ".join(f"{code:.10g}" for code in dict.fromkeys(code for code, _ in found))
        warn(
            f"What looks like a fault code was taken as data in {where}: "
            f"{abridged(text for _, text in found)}. To leave such rows out, pass "
            f"fault_codes=[{codes}] and missing='drop'."
        )


def _stands_apart(column: Array, code: float, suspect: bool) -> bool:
    """Any negative value may be a code, if it recurs far from many others."""
    rest = column[column != code]
    if not (suspect or len(column) - len(rest) > 2):
        return False
    if not len(rest):
        return suspect and code <= -999
    gap, (low, high) = np.abs(rest - code).min(), np.quantile(rest, [0.05, 0.95])
    if suspect and abs(code) >= 999:
        return bool(gap > (high - low) / 2 or (code < 0 and gap > -code / 2))
    return bool(gap > high - low) and len(np.unique(rest)) >= (5 if suspect else 10)
