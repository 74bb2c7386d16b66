"""Plots of several designs side by side."""

import numpy as np
from matplotlib.axes import Axes

from uqdesign.postoptimal.studies import Comparison
from uqdesign.report._style import BLUE, GREY, VERMILION, Panel, name_rows


def candidate_panels(comparison: Comparison, names: list[str]) -> list[Panel]:
    table = comparison.table
    rows = np.arange(len(table))

    def differences(axes: Axes) -> None:
        styles = {True: (BLUE, "o", "passed"), False: (VERMILION, "X", "did not pass")}
        for passed, (colour, marker, label) in styles.items():
            chosen = (table["passed"] == passed).to_numpy()
            middle, low, high = table[chosen].filter(like="difference").to_numpy().T
            if chosen.any():
                axes.hlines(rows[chosen], low, high, color=colour)
                axes.plot(middle, rows[chosen], marker, color=colour, label=label)
        axes.axvline(0, color=GREY, linewidth=1, zorder=0)
        name_rows(axes, table.index)
        title = f"The objective, less that of {table.index[0]}"
        axes.set(xlabel="difference, with its 95 % interval", ylabel="candidate", title=title)

    def inoperable(axes: Axes) -> None:
        shares = 1 - table["feasibility"]
        bars = axes.barh(rows, 100 * shares, 0.55, color=VERMILION)
        axes.bar_label(bars, [f"{100 * share:.3g} %" for share in shares], padding=3)
        name_rows(axes, table.index)
        axes.set_xlim(0, 125 * shares.max())
        axes.set(xlabel="% of cases", ylabel="candidate", title="How often it cannot be operated")

    return [differences, inoperable] if (table["feasibility"] < 1).any() else [differences]
