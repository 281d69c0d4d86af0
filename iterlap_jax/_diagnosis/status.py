"""Why a fit stopped."""

import enum
import functools
import operator

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._numerics.arrays import namespace

# Marks a loop that has not stopped yet. It never reaches a result.
RUNNING = -1


class Status(enum.IntEnum):
    """Why a fit stopped. `fit.status` holds one of these as an integer array.

    The first four and `MAX_EVALUATIONS` are ordinary ends, and `fit.reliable` says whether the
    result is good. With the rest there is no usable fit.
    """

    CONVERGED = 0
    MAX_COMPONENTS = 1
    STALLED = 2
    NO_NEW_COMPONENT = 3
    NO_FINITE_START = 4
    NAN_DENSITY = 5
    NO_MODE = 6
    NO_LATENT_MODE = 7
    WRONG_STRUCTURE = 8
    SEVERAL_LATENT_MODES = 9
    HEAVY_LATENT_TAILS = 10
    TOO_COSTLY = 11
    SOLVER_FAILS = 12
    MAX_EVALUATIONS = 13
    BAD_DATA = 14

    @property
    def message(self) -> str:
        """The reason in words."""
        return _MESSAGES[self]


CANNOT_START = (Status.NO_FINITE_START, Status.NAN_DENSITY, Status.BAD_DATA)
_ORDINARY_ENDS = (
    RUNNING,
    Status.CONVERGED,
    Status.MAX_COMPONENTS,
    Status.STALLED,
    Status.NO_NEW_COMPONENT,
    Status.MAX_EVALUATIONS,
)

_MESSAGES = {
    Status.CONVERGED: "it converged",
    Status.MAX_COMPONENTS: "it reached max_components",
    Status.STALLED: "more components had stopped helping",
    Status.NO_NEW_COMPONENT: "no new component could be found",
    Status.MAX_EVALUATIONS: "it used up the work allowed",
    Status.NO_FINITE_START: (
        "no start has a finite log density. Start inside the support, and declare its bounds "
        "with `constraints`"
    ),
    Status.NAN_DENSITY: (
        "no start has a finite log density: it is NaN. Look for NaN in the data, for an index "
        "out of range in jnp.take or take_along_axis, and for a start outside the support, such "
        "as the log of a negative number"
    ),
    Status.NO_MODE: (
        "the density has no usable mode: it keeps rising, or stays flat, in some direction"
    ),
    Status.NO_LATENT_MODE: (
        "Newton's method found no mode of the latent parameters for some values of the others, as "
        "at a kink, a flat direction or an undeclared bound"
    ),
    Status.WRONG_STRUCTURE: (
        "the latent parameters are linked in other ways near the mass than at the start, as by a "
        "`where` or a `clip`"
    ),
    Status.SEVERAL_LATENT_MODES: "the latent parameters have several modes, given the others",
    Status.HEAVY_LATENT_TAILS: "some latent parameters have mass too far out for quadrature",
    Status.BAD_DATA: (
        "the model cannot take these data: it raises, or uses an index out of range or an integer "
        "that overflows"
    ),
    Status.TOO_COSTLY: "the search for modes used up the work allowed",
    Status.SOLVER_FAILS: "a solver raises, or gives NaN, within the posterior's mass",
}


def is_failure(status: Array) -> Array:
    """Whether `status` means that there is no usable fit."""
    return functools.reduce(operator.and_, (status != int(end) for end in _ORDINARY_ENDS))


def blank_if_failed(status: Array, figure: Array) -> Array:
    """NaN in place of a failed fit's floats, so that it does not look like an answer."""
    if figure.dtype.kind != "f":
        return figure
    return namespace((status, figure)).where(is_failure(status), np.nan, figure)


def first_that_holds(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first `(condition, status)` that holds, or `RUNNING`."""
    xp = namespace(cases)
    result = xp.asarray(RUNNING, np.int32)
    for condition, status in reversed(cases):
        result = xp.where(condition, xp.asarray(status, np.int32), result)
    return result
