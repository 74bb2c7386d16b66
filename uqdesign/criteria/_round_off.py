"""How much of a miss is put down to a solver's round-off."""

# Of an output's size: how far past its limit a solver may leave it.
ON_THE_LIMIT = 1e-6
# Of an output's size: a smaller spread is a solver's noise.
NO_SPREAD = 1e-7
# A size counts for at most this many standard deviations. The allowance for round-off is then at
# most a ten-thousandth of one, which no probability can notice.
_MOST_DEVIATIONS = 100.0


def judging_size(size: float, spread: float, resolution: float = NO_SPREAD) -> float:
    """The size that allowances for round-off are a share of, for an output with this spread.

    A spread under `resolution` times the size is taken for noise, as on an output that a control
    holds still.
    """
    if spread > resolution * size:
        return min(size, _MOST_DEVIATIONS * spread)
    return size


def resolution_for(relative_spread: float) -> float:
    """The `resolution` where some parameter's standard deviation is only this share of its mean.

    Outputs may then really vary as little as that parameter does.
    """
    return NO_SPREAD * min(_MOST_DEVIATIONS * relative_spread, 1.0)
