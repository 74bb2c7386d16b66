"""A progress bar that appears only once work has proved long."""

import sys
from typing import Any

_DELAY_SECONDS = 3.0


def progress_bar(total: int | None, description: str, unit: str) -> Any:
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        unit=f" {unit}",
        delay=_DELAY_SECONDS,
        miniters=1,
        mininterval=0.2 if watched else _DELAY_SECONDS,
        leave=False,
    )
