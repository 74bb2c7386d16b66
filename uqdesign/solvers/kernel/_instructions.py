"""The kernel's instructions. Each is four integers: (operation, target, a, b).

Below, `t`, `a` and `b` in brackets stand for the slots with those numbers. Every instruction acts
on each lane by itself, so a sample's result never depends on the others in its block.
"""

from enum import IntEnum, auto

# The samples in a block. Fewer spend the time on decoding instructions. More make a large model's
# slots outgrow the processor's cache.
LANES = 16


class Op(IntEnum):
    # [t] = f([a], [b]), with CasADi's meaning. A comparison gives 1 or 0, and any value but 0 is
    # true, NaN included.
    COPY = 0
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    NEGATE = auto()
    SQUARE = auto()
    TWICE = auto()
    RECIPROCAL = auto()
    SQRT = auto()
    ABS = auto()
    SIGN = auto()
    MIN = auto()
    MAX = auto()
    LESS = auto()
    LESS_OR_EQUAL = auto()
    EQUAL = auto()
    NOT_EQUAL = auto()
    NOT = auto()
    AND = auto()
    OR = auto()
    IF_ELSE_ZERO = auto()
    """[b] where [a] is true, and otherwise 0."""

    # The same, by the C library's function of that name.
    POW = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    FLOOR = auto()
    CEIL = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()

    # Sums. A sparse matrix times a vector is one of these for each entry.
    ADD_PRODUCT = auto()
    """[t] += [a] × [b]."""
    SUBTRACT_PRODUCT = auto()
    """[t] −= [a] × [b]."""

    # To and from the caller's arrays. Here `a` is the number of an array, and `b` a row of it.
    LOAD = auto()
    """[t] = that row's values for the block's samples."""
    STORE = auto()
    """The reverse."""
    BROADCAST = auto()
    """Every lane of [t] = entry `b` of a vector."""

    # On each slot p from `a` up to, but not including, `b`.
    CLEAR = auto()
    """[p] = 0."""

    # The same, where those slots are a sparse column. Each then has a *partner*: the slot of its
    # row in a dense column.
    SCATTER = auto()
    """[partner of p] = [p]."""
    GATHER = auto()
    """[p] = [partner of p] × [t]."""
    SUBTRACT_COLUMN = auto()
    """[partner of p] −= [p] × [t]."""
    ELIMINATE = auto()
    """[partner of p] −= [p] × [a] × [t], which is the inner loop of a factorisation."""
    SUBTRACT_DOT = auto()
    """[t] −= the sum of [p] × [partner of p]."""


BY_C_LIBRARY = [op for op in Op if Op.POW <= op <= Op.ATANH]
ON_ARRAYS = [Op.LOAD, Op.STORE, Op.BROADCAST]
ON_RANGES = [op for op in Op if op >= Op.CLEAR]
