"""Hold the density of a finished fit against the model's own, which is its oracle."""

from typing import Any

import numpy as np

from iterlap_jax._diagnosis.probes import num_bases, short_steps, unexplained_jumps
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import MAX_ROUNDING_ERROR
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
    """Compare the two at some draws, or near the `start` of a fit that has none."""
    if is_failure(findings.status):
        return find_mismatch(oracle, evaluate, np.stack([start, generic_point(np.asarray(start))]))
    if not findings.diagnostics.rounding_error < MAX_ROUNDING_ERROR:
        # No two ways of computing it would agree, and the verdict says so.
        return None
    return find_mismatch(oracle, evaluate, _draws_of(findings, _NUM_DRAWS).astype(start.dtype))


def is_sharp_in_float32(density: Program, findings: Findings) -> bool:
    """Tell whether a density, as it was traced, has the digits to judge its own widened form."""
    if is_failure(findings.status):
        return False
    count = num_bases(density.code.inputs[0].size)
    draws = _draws_of(findings, count).astype(np.float32)
    points = np.stack(short_steps(draws, draws[::-1] - draws))
    values, gradients = compile_programs(density, draws[0]).gradients(np.concatenate(points))
    with np.errstate(all="ignore"):
        parts: Any = points, values.reshape(3, count, 1), gradients.reshape(points.shape)
        return bool(unexplained_jumps(*parts) < _QUIET)


@np.errstate(all="ignore")
def _draws_of(findings: Findings, size: int) -> Any:
    seed: Any = np.uint32(0)
    return findings._source.points_for(findings.mixture, seed, size)
