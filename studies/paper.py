"""Regenerates the paper's Tables 6 and 10 and its Figures 3, 4, 5 and 7.

python studies/paper.py [folder for the figures]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_table import print_table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import uqdesign as uq
from uqdesign.examples import reactor, separation

ROOT = Path(__file__).parents[1]
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00"]
LINES = ["-", "--", "-.", ":"]


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "data" / "published" / f"{name}.csv", index_col=0, dtype=str)


def quantities(solution: uq.Solution) -> pd.Series:
    """Every figure of a solution, under the names in the published tables."""
    moments = solution.moments
    found = {
        f"{kind}({name})": moments.at[name, kind] for name in moments.index for kind in moments
    }
    found |= moments["mean"].to_dict() | solution.design.to_dict()
    return pd.Series(found | dict.fromkeys(["profit", "cost"], solution.objective))


def side_by_side(name: str, ours: dict[str, uq.Solution]) -> None:
    paper, columns = published(name), {}
    for label, solution in ours.items():
        case = label[:2]
        columns[f"{case}, paper"] = paper[case]
        # To as many decimals as the paper gives.
        decimals = paper.bfill(axis=1).iloc[:, 0].str.partition(".")[2].str.len()
        columns[label] = pd.Series(
            {row: f"{quantities(solution)[row]:.{n}f}" for row, n in decimals.items()}
        )
    print(f"\n{name.replace('_', ' ').capitalize()}\n")
    print_table(pd.DataFrame(columns).rename_axis(""))


def tables() -> None:
    rule, two_sided = uq.SC51(), separation.build_problem(one_sided=False)
    table_6 = {
        "R1, column only": uq.solve(two_sided, rule, fix={"yF": 0, "yC": 1}),
        "R1, ours": uq.solve(two_sided, rule),
        "R2, ours": uq.solve(separation.build_problem(), rule),
        "R3, ours": uq.solve(separation.build_problem(max_std=0.5), rule),
    }
    side_by_side("table_6", table_6)
    table_10, sizes = {}, published("table_10").loc[["V", "A"]].astype(float)
    for case, options in {
        "R4": {},
        "R5": {"max_std": 0.006},
        "R6": {"min_conversion": 0.9},
    }.items():
        problem = reactor.build_problem(**options)
        table_10[f"{case}, its V and A"] = uq.solve(problem, rule, fix=sizes[case].to_dict())
        table_10[f"{case}, ours"] = uq.solve(problem, rule)
    side_by_side("table_10", table_10)
    checks = published("equation_17").set_axis(["paper"], axis=1)
    for label in checks.index:
        solution = uq.solve(reactor.build_problem(min_conversion=float(label)), rule)
        row = uq.validate(solution, samples=1_000_000).criteria.iloc[0]
        checks.loc[label, ["ours", "Monte Carlo"]] = (
            f"{row.predicted:.4f}",
            f"{row.low:.4f} to {row.high:.4f}",
        )
    print("\nEquation 17\n")
    print_table(checks)


def new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * panels if panels > 1 else 6, 3.5), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def separation_figures() -> dict[str, Figure]:
    """Case R1 against its loss coefficient."""
    found = uq.sweep(
        lambda k: separation.build_problem(k, one_sided=False),
        np.geomspace(0.25, 1024, 25),
        uq.SC51(),
    )
    table = found.table
    for product, margin in (("A", "y1"), ("B", "y2")):
        table[product] = table[f"mean({margin})"] ** 2 + table[f"std({margin})"] ** 2
    table["total"] = table["A"] + table["B"]
    switch = np.sqrt(table.query("yC == 0").index.max() * table.query("yC == 1").index.min())

    def curves(axes: Axes, ylabel: str, columns: dict[str, str], scale: str = "linear") -> None:
        for (label, column), colour, line in zip(columns.items(), COLOURS, LINES, strict=False):
            for built, part in table.groupby("yC"):
                axes.plot(
                    part[column], line, color=colour, marker=".", label=label if built else None
                )
        axes.axvspan(0.2, switch, color="0.92", label="flash only")
        axes.set(
            xscale="log", yscale=scale, xlabel="loss coefficient k", ylabel=ylabel, xlim=(0.2, 1300)
        )
        axes.legend(fontsize=8)

    third, (profit, sizes) = new_figure(2)
    curves(profit, "expected profit", {"profit": "objective"})
    curves(sizes, "diameter, m", {"flash": "mean(DF)", "column": "mean(DC)"})
    fourth, (losses,) = new_figure(1)
    curves(
        losses,
        "quality cost / k",
        {"total": "total", "product 1 (A)": "A", "product 2 (B)": "B"},
        "log",
    )
    fifth, (means, spreads) = new_figure(2)
    curves(means, "mean", {"xA": "mean(xA)", "xB": "mean(xB)"})
    curves(spreads, "standard deviation", {"xA": "std(xA)", "xB": "std(xB)"})
    return {"figure-3": third, "figure-4": fourth, "figure-5": fifth}


def reactor_figure() -> Figure:
    """The density of the conversion as each criterion tightens."""
    figure, panels = new_figure(3)
    families = [
        ("R4: loss coefficient", "k", [1e5, 8e5, 6.4e6, 1e8]),
        ("R5: most σ(xA)", "max_std", [0.008, 0.006, 0.004]),
        ("R6: least 5 % quantile", "min_conversion", [0.90, 0.93, 0.96]),
    ]
    for axes, (title, option, values) in zip(panels, families, strict=True):
        for value, colour, line in zip(values, COLOURS, LINES, strict=False):
            density = uq.solve(reactor.build_problem(**{option: value}), uq.SC51()).gram_charlier(
                "xA"
            )
            x = density.mean + density.std * np.linspace(-4, 4, 300)
            axes.plot(x, density.pdf(x), line, color=colour, label=f"{value:g}")
        axes.set(title=title, xlabel="conversion xA", ylabel="probability density")
        axes.legend(fontsize=8)
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "docs" / "images"
    folder.mkdir(parents=True, exist_ok=True)
    tables()
    for name, figure in (separation_figures() | {"figure-7": reactor_figure()}).items():
        figure.savefig(folder / f"paper-{name}.png", dpi=100)
