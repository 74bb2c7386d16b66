"""What every layer needs: checks of arguments, random streams, display, progress and executors."""

from uqdesign.support._arrays import Array, Stream, generator, power_of_two_within, settle_seed
from uqdesign.support._budget import (
    Allowance,
    OutOfTimeError,
    OutOfWorkError,
    budgeted,
    check_time,
    current_executor,
    locally,
    overtime,
    spend,
    time_left,
    uninterrupted,
    within,
    within_share,
)
from uqdesign.support._checks import (
    abridged,
    among,
    assignments,
    bounded_list,
    count,
    instance,
    listing,
    not_negative,
    number,
    plural,
    positive,
    suggestion,
)
from uqdesign.support._display import (
    Block,
    Result,
    figure,
    html_blocks,
    html_table,
    percentage,
    plain,
    text_blocks,
)
from uqdesign.support._garbage import without_collecting
from uqdesign.support._interrupts import interruptible
from uqdesign.support._parallel import map_chunks, results_of
from uqdesign.support._progress import progress_bar, show_progress, stage
from uqdesign.support._recent import Recent
from uqdesign.support._silence import unlogged
from uqdesign.support._threads import on_small_matrices, on_threads, thread_count
from uqdesign.support._warnings import held_warnings, warn
from uqdesign.support._writing import write_atomically

__all__ = [
    "Allowance",
    "Array",
    "Block",
    "OutOfTimeError",
    "OutOfWorkError",
    "Recent",
    "Result",
    "Stream",
    "abridged",
    "among",
    "assignments",
    "bounded_list",
    "budgeted",
    "check_time",
    "count",
    "current_executor",
    "figure",
    "generator",
    "held_warnings",
    "html_blocks",
    "html_table",
    "instance",
    "interruptible",
    "listing",
    "locally",
    "map_chunks",
    "not_negative",
    "number",
    "on_small_matrices",
    "on_threads",
    "overtime",
    "percentage",
    "plain",
    "plural",
    "positive",
    "power_of_two_within",
    "progress_bar",
    "results_of",
    "settle_seed",
    "show_progress",
    "spend",
    "stage",
    "suggestion",
    "text_blocks",
    "thread_count",
    "time_left",
    "uninterrupted",
    "unlogged",
    "warn",
    "within",
    "within_share",
    "without_collecting",
    "write_atomically",
]
