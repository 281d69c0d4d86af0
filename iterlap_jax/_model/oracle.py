"""The user's own model, as the judge of the density that was fitted.

That density has been through rewrites: widening, padding, guards, quicker gamma functions, sums
over discrete values and PyTensor's JAX forms. Any of them might change the model.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._model.program import Program
from iterlap_jax._numerics.compiling import compile_ahead, placed

# A log density that is off by less moves no mean by more than a fiftieth of an sd.
_NEGLIGIBLE_GAP = 0.02
# A sum of thousands of terms may be off by so many of its last digits.
_SUM_ERROR = 64
# Each point has a twin this close, in sds. Only rounding can make their gaps differ.
_TWIN_DISTANCE = 1e-3
_NOISE_MARGIN = 5
# A point this far under the lowest draw is still in the mass.
_NEAR_THE_MASS = 2.0


class Oracle:
    """A log density of flat points, as JAX computes it from the user's own trace."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._compiling: Future[Any] | None = None
        (self._point,) = program.code.inputs

    def start(self) -> Future[Any]:
        """Compile on another thread, while the fit runs."""
        if self._compiling is None:
            self._program = placed(self._program)
            point = np.zeros(self._point.shape, self._point.dtype)
            self._compiling = compile_ahead(Program.__call__, self._program, point, as_written=True)
        return self._compiling

    @property
    def dtype(self) -> np.dtype:
        """The type in which the model computes."""
        return self._point.dtype

    def log_density(self, point: np.ndarray) -> float:
        """Evaluate the model at one point."""
        return float(self._outputs(point))

    def confirms(self, point: np.ndarray, value: float) -> bool:
        """Tell whether a closer look, which may be slow, gives the same value as the first."""
        return True

    def blame(self, point: np.ndarray) -> str:
        """Say in a sentence which part of the model differs at a point, and what to do."""
        return (
            "If the model compares or rounds numbers that differ only in their last digits, give "
            "it a margin. Otherwise please report this as a fault of iterlap_jax."
        )

    def _outputs(self, point: np.ndarray) -> Any:
        try:
            return jax.device_get(self.start().result()(self._program, point))
        except (jax.errors.JaxRuntimeError, ValueError):
            if not self._program.code.calls_out:
                raise
            # During the fit, too, a solver that raises gives NaN.
            return np.nan


class Mismatch(NamedTuple):
    """A point at which the fitted log density is not the model's own."""

    point: np.ndarray
    own: float
    fitted: float
    gap: float  # Their difference, less any shift that all points share.

    def describe(self, oracle: Oracle) -> str:
        """Give the text of the error."""
        return (
            f"The log density that would be fitted is {self.fitted:.6g} at a point where the "
            f"model's own is {self.own:.6g}. {oracle.blame(self.point)}"
        )


@np.errstate(all="ignore")
def find_mismatch(
    oracle: Oracle, evaluate: Callable[[Any], Any], draws: np.ndarray
) -> Mismatch | None:
    """Compare the fitted density with the oracle, at some of its draws and a little beyond them.

    `evaluate` gives the fitted log densities of points, and their gradients.
    """
    spread = draws - draws.mean(axis=0)
    # The draws alone would never show a region that the fitted density has cut off.
    bases = np.concatenate([draws, draws[:2] + spread[:2], draws[:2] - 3 * spread[:2]])
    eps = float(np.finfo(oracle.dtype).eps)
    steps = _TWIN_DISTANCE * np.resize(spread[::-1], bases.shape) + _SUM_ERROR * eps * bases
    points = np.stack([bases, bases + steps]).astype(oracle.dtype)
    fitted = np.reshape(evaluate(np.concatenate(points).astype(draws.dtype))[0], (2, -1))
    own = np.full(fitted.shape, np.nan)
    own[0] = [oracle.log_density(point) for point in points[0]]

    lowest = np.min(own[0, : len(draws)], where=np.isfinite(own[0, : len(draws)]), initial=np.inf)
    counts = np.isfinite(own[0]) & (own[0] >= lowest - _NEAR_THE_MASS)
    gaps = own[0] - fitted[0]
    is_widened = draws.dtype != oracle.dtype
    if is_widened and (counts & np.isfinite(gaps)).any():
        # Large constants are rounded in the model's type, and shift all values alike.
        gaps = gaps - np.median(gaps[counts & np.isfinite(gaps)])
    tolerance = _NEGLIGIBLE_GAP + _SUM_ERROR * eps * abs(own[0])
    if not (counts & ~(abs(gaps) <= tolerance)).any():
        return None

    own[1] = [oracle.log_density(point) for point in points[1]]
    jumps = abs(np.diff(own - fitted, axis=0)[0])
    tolerance = tolerance + _NOISE_MARGIN * np.max(jumps, where=np.isfinite(jumps), initial=0)
    differing = np.flatnonzero(counts & ~(abs(gaps) <= tolerance))
    # One point alone may lie where float32 underflows.
    for at in differing if len(differing) > is_widened else ():
        if oracle.confirms(points[0, at], own[0, at]):
            return Mismatch(points[0, at], own[0, at], fitted[0, at], gaps[at])
    return None
