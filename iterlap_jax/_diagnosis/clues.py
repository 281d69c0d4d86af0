"""What a fit saw that may explain a failure, and which parameters it concerns."""

import enum
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import namespace

MAX_SUSPECTS = 4


class Clue(enum.IntEnum):
    """The rows of a fit's table of suspects. Files hold that table, so add only at the end."""

    NAN_GRADIENT = 0
    SOLVER_FAILS = 1
    INFINITE = 2
    COLLAPSE = 3
    IGNORED = 4
    UNBOUNDED = 5
    ROUNDING = 6
    FLOAT_LIMITS = 7
    SWAPS = 8
    SIGNS = 9
    PERIOD = 10
    TWINS = 11
    SCATTER = 12
    FUNNEL = 13
    EDGE = 14
    MISFIT = 15
    RIDGE = 16
    HEAVY_TAILS = 17


# For each entry of the flat vector, how strongly a clue points at it; 0 if not at all.
Scores = dict[Clue, Array]


def no_suspects(batch_shape: tuple[int, ...] = ()) -> Any:
    """The table of a fit that has no clues."""
    return np.full((*batch_shape, len(Clue), MAX_SUSPECTS), -1, np.int32)


def suspects_by(scores: Scores) -> Array:
    """For each clue, the entries that score highest, padded with -1."""
    like = next(iter(scores.values()))
    xp, dim = namespace(scores), len(like)
    table = xp.stack([scores.get(clue, xp.zeros(dim)).astype(np.float32) for clue in Clue])
    table = xp.where(table > 0, table, 0)
    order = xp.argsort(-table, axis=1, stable=True)[:, :MAX_SUSPECTS]
    chosen = xp.where(xp.take_along_axis(table, order, axis=1) > 0, order, -1).astype(np.int32)
    return xp.concatenate([chosen, no_suspects()[:, chosen.shape[1] :]], axis=1)


def leading(scores: Array, share: float = 0.5) -> Array:
    """`scores`, but 0 for those under `share` of the highest."""
    xp = namespace(scores)
    scores = xp.where(scores > 0, scores, 0)
    return xp.where(scores >= share * scores.max(), scores, 0)
