"""What every layer needs: checks of arguments, random streams, display, progress and executors."""

from uqdesign.support._arrays import Array, Stream, generator, power_of_two_within, settle_seed
from uqdesign.support._checks import (
    abridged,
    among,
    assignments,
    count,
    instance,
    listing,
    not_negative,
    number,
    positive,
    suggestion,
)
from uqdesign.support._deadline import (
    OutOfTimeError,
    time_left,
    time_limited,
    untimed,
    within_share,
)
from uqdesign.support._display import (
    Block,
    Result,
    figure,
    html_blocks,
    html_table,
    percentage,
    summary_of,
)
from uqdesign.support._interrupts import interruptible
from uqdesign.support._parallel import as_executor, map_chunks, results_of
from uqdesign.support._progress import progress_bar, show_progress, stage
from uqdesign.support._recent import Recent
from uqdesign.support._silence import unlogged, unprinted
from uqdesign.support._warnings import held_warnings, warn
from uqdesign.support._writing import write_atomically

__all__ = [
    "Array",
    "Block",
    "OutOfTimeError",
    "Recent",
    "Result",
    "Stream",
    "abridged",
    "among",
    "as_executor",
    "assignments",
    "count",
    "figure",
    "generator",
    "held_warnings",
    "html_blocks",
    "html_table",
    "instance",
    "interruptible",
    "listing",
    "map_chunks",
    "not_negative",
    "number",
    "percentage",
    "positive",
    "power_of_two_within",
    "progress_bar",
    "results_of",
    "settle_seed",
    "show_progress",
    "stage",
    "suggestion",
    "summary_of",
    "time_left",
    "time_limited",
    "unlogged",
    "unprinted",
    "untimed",
    "warn",
    "within_share",
    "write_atomically",
]
