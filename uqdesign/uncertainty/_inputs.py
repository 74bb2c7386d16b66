"""What every description of the uncertain parameters offers."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from uqdesign.errors import InputError
from uqdesign.support import Array, Result, Stream, count, generator, instance, listing, settle_seed
from uqdesign.uncertainty._history import History

# A request for more samples is refused before it exhausts the memory.
MOST_SAMPLES = 20_000_000
# So is one for more values, counted as samples times columns. This many floats take 1.6 GB.
MOST_VALUES = 200_000_000
# Samples are copied a few times on their way, so those that we choose have fewer values.
_MOST_CHOSEN_VALUES = 25_000_000
# The number of samples that a refusal suggests, which is enough for most probabilities.
_SUGGESTED_SAMPLES = 1_000_000
# From n samples, a probability of 5 % is known to this many percent over √n: 196·√(0.05·0.95).
_HALF_WIDTH_AT_FIVE_PERCENT = 43
# `ranges` reaches out to this normal score, which is passed less than once in 10¹⁵ samples.
FURTHEST_SCORE = 8.0


class Inputs(Result):
    """The joint distribution of the parameters, as a map from independent normal scores."""

    names: tuple[str, ...]
    # The names of sensor errors, which are taken as zero where a user's table leaves them out.
    _zero_by_default: tuple[str, ...] = ()
    histories: tuple[History, ...] = ()
    """The data that any of them were fitted to."""

    @property
    def parts(self) -> "tuple[Inputs, ...]":
        """Tables and distributions, which are independent of one another."""
        return (self,)

    @property
    @abstractmethod
    def mean(self) -> pd.Series:
        """The mean of each parameter."""

    @property
    @abstractmethod
    def std(self) -> pd.Series:
        """The standard deviation of each parameter."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """How many scores make one point."""

    @abstractmethod
    def from_scores(self, scores: Array) -> Array:
        """Parameter values, a row for each row of independent standard normal scores."""

    @abstractmethod
    def ranges(self) -> list[tuple[float, float]]:
        """For each parameter, finite bounds that no sample will cross."""

    def in_order(self, names: Sequence[str]) -> Self:
        """These inputs with their parameters in this order. They must be the same parameters."""
        given = set(self.names)
        wanted = set(names)
        missing = [name for name in names if name not in given]
        if missing:
            raise InputError(f"inputs lacks the problem's uncertain parameter {listing(missing)}.")
        extra = [name for name in self.names if name not in wanted]
        if extra:
            raise InputError(f"inputs has {listing(extra)}, which is not uncertain in the problem.")
        return self if self.names == tuple(names) else self._reordered(list(names))

    @abstractmethod
    def _reordered(self, names: list[str]) -> Self: ...

    def sample(self, samples: int, seed: int | None = 0) -> pd.DataFrame:
        """Independent random samples, a row each: those that `validate` draws with this seed.

        Args:
            samples: How many to draw.
            seed: Fixes every random result. None draws a fresh seed.

        Returns:
            A DataFrame with a row for each sample.
        """
        random = generator(settle_seed(seed), Stream.VALIDATION)
        return self.frame(self.draw(count(samples, "samples"), random))

    def draw(self, samples: int, random: np.random.Generator) -> Array:
        check_sample_count(samples, len(self.names))
        return self.from_scores(random.standard_normal((samples, self.dimension)))

    def centre(self) -> Array:
        """The means, with the median of any parameter whose tails are too heavy to have one."""
        mean = self.mean.to_numpy()
        median = self.from_scores(np.zeros((1, self.dimension)))[0]
        return np.where(np.isfinite(mean), mean, median)

    def frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, columns=list(self.names), copy=False)

    def rows_of(self, table: pd.DataFrame) -> Array:
        """The parameters' columns of a user's table, in order and checked."""
        instance(table, pd.DataFrame, "The parameter values", "a DataFrame with a row a sample")
        absent = [name for name in self._zero_by_default if name not in table.columns]
        if absent:
            table = table.assign(**dict.fromkeys(absent, 0.0))
        missing = [name for name in self.names if name not in table.columns]
        if missing:
            raise InputError(
                f"The table has no column for {listing(missing)}. "
                f"Its columns are {listing(table.columns)}."
            )
        columns = table[list(self.names)]
        if columns.columns.has_duplicates:
            twice = columns.columns[columns.columns.duplicated()]
            raise InputError(f"The table has two columns named {listing(twice)}.")
        numeric = all(dtype.kind == "f" for dtype in set(columns.dtypes))
        numbers = columns if numeric else columns.apply(pd.to_numeric, errors="coerce")
        values = numbers.to_numpy(dtype=float, na_value=np.nan)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"Row {table.index[row]}, column {self.names[column]!r} holds "
                f"{columns.iat[row, column]}, which is not a finite number."
            )
        return values


def samples_that_fit(inputs: Inputs, more_columns: int = 0) -> int:
    """The most samples to take where the user has not said how many."""
    return max(_MOST_CHOSEN_VALUES // (len(inputs.names) + more_columns), 1)


def by_member(entries: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return the entries with each dict or Series expanded to one entry for each member.

    For example, `{"need": {"a": x}}` becomes `{"need[a]": x}`. `what` names the values in messages.
    """
    found: dict[str, Any] = {}
    for name, given in entries.items():
        members = {name: given}
        if isinstance(given, Mapping | pd.Series):
            if not len(given):
                raise InputError(f"{name!r} has no member with a {what}.")
            members = {_member_name(name, index): each for index, each in given.items()}
        twice = [member for member in members if member in found]
        if twice:
            raise InputError(f"{listing(twice)} is given two {what}s.")
        found |= members
    return found


def _member_name(name: str, index: object) -> str:
    """Return the name that Pyomo gives to this member of an indexed component."""
    from pyomo.core.base.component_namer import index_repr

    given = index if isinstance(index, tuple) else (index,)
    parts = tuple(part.item() if isinstance(part, np.generic) else part for part in given)
    return name + index_repr(parts if len(parts) > 1 else parts[0])


def check_sample_count(samples: int, columns: int) -> None:
    most = min(MOST_SAMPLES, MOST_VALUES // max(columns, 1))
    if samples > most:
        suggested = min(most, _SUGGESTED_SAMPLES)
        half_width = _HALF_WIDTH_AT_FIVE_PERCENT / suggested**0.5
        raise InputError(
            f"{samples:,} samples of {columns} values each is past the limit of {most:,} samples. "
            f"Use fewer: {suggested:,} fix a 5 % probability to within ±{half_width:.2g} %."
        )
