"""Prints the studies' tables as Markdown, ready for the docs."""

import pandas as pd


def print_table(
    table: pd.DataFrame, formats: dict[str, str] | None = None, default: str = "g"
) -> None:
    def cell(column: str, value: object) -> str:
        if isinstance(value, str):
            return value
        return "–" if pd.isna(value) else format(value, (formats or {}).get(column, default))

    print("|", " | ".join([table.index.name or "", *map(str, table.columns)]), "|")
    print("|---" * (len(table.columns) + 1) + "|")
    for label, row in table.iterrows():
        print(
            "|", " | ".join([str(label), *(cell(*item) for item in row.items())]), "|", flush=True
        )
