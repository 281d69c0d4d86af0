"""Hold the density of a finished fit against the model's own, which is its oracle."""

from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.probes import num_bases, short_steps, unexplained_jumps
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import MAX_EDGE_MASS, MAX_ROUNDING_ERROR
from iterlap_jax._model.density import generic_point
from iterlap_jax._model.oracle import Mismatch, Oracle, find_mismatch
from iterlap_jax._model.program import Program
from iterlap_jax._model.target import compile_programs
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._results.findings import Findings

# A changed model shows at nearly any point. Each costs PyMC's oracle some milliseconds.
_NUM_DRAWS = 3
# With more noise than this, float32 cannot tell a changed model from one with more digits.
_QUIET = 0.005


def mismatch_in(
    findings: Findings, start: Any, oracle: Oracle, evaluate: ValueAndGrad
) -> Mismatch | None:
    """Compare the fitted density with its oracle at some draws, or else near the `start`."""
    if is_failure(findings.status):
        return find_mismatch(oracle, evaluate, np.stack([start, generic_point(np.asarray(start))]))
    figures = findings.diagnostics
    if not (figures.rounding_error < MAX_ROUNDING_ERROR and figures.edge_mass < MAX_EDGE_MASS):
        # No two ways of computing it would agree, and the verdict says so.
        return None
    return find_mismatch(oracle, evaluate, _draws_of(findings, _NUM_DRAWS).astype(start.dtype))


def is_sharp_in_float32(density: Program, findings: Findings, mismatch: Mismatch) -> bool:
    """Tell whether a density, as it was traced, has the digits to judge its own widened form."""
    if is_failure(findings.status) or abs(mismatch.gap) < _worth_of_last_digits(density, mismatch):
        return False
    count = num_bases(density.code.inputs[0].size)
    draws = _draws_of(findings, count).astype(np.float32)
    points = np.stack(short_steps(draws, draws[::-1] - draws))
    programs = compile_programs(density, draws[0], lazily=True)
    values, gradients = programs.gradients(np.concatenate(points))
    with np.errstate(all="ignore"):
        parts: Any = points, values.reshape(3, count, 1), gradients.reshape(points.shape)
        return bool(unexplained_jumps(*parts) < _QUIET)


def _worth_of_last_digits(density: Program, mismatch: Mismatch) -> float:
    """Bound how far rounding the data, or such as their mean, moves the log density smoothly.

    A comparison has no slope, so this never excuses one that has gone the other way.
    """
    leaves, structure = jax.tree.flatten(density)
    floats = {at: x for at, x in enumerate(leaves) if x.dtype == np.float32}

    def log_density(own: dict[int, Any]) -> Any:
        given = [own.get(at, leaf) for at, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, given)(mismatch.point)

    try:
        slopes = jax.device_get(jax.jit(jax.grad(log_density))(floats))
    except (ValueError, TypeError, NotImplementedError):
        return 0.0  # A loop or a callback has no derivative in the data.
    with np.errstate(all="ignore"):
        total = sum(np.nansum(abs(slopes[at] * np.asarray(x))) for at, x in floats.items())
    return float(np.finfo(np.float32).eps * total)


@np.errstate(all="ignore")
def _draws_of(findings: Findings, size: int) -> Any:
    seed: Any = np.uint32(0)
    return findings._source.points_for(findings.mixture, seed, size)
