"""The mixture of a fit whose draws chains made: the one that was fitted, or a summary of those."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import Draws, compare
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import weights_pass
from iterlap_jax._fitting.chains.runner import Runner
from iterlap_jax._fitting.nested.plan import MAX_WHOLE_DIM
from iterlap_jax._fitting.nested.whole import covariance_of
from iterlap_jax._fitting.outcome import History, empty_history, record_round
from iterlap_jax._model.space import free_space
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import Gaussians, log_normalise, with_capacity
from iterlap_jax._numerics.linalg import inverse_cholesky, invert_lower
from iterlap_jax._numerics.loops import select
from iterlap_jax._numerics.psis import pareto_k
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import from_rows
from iterlap_jax._results.nested import NoMixture

_NUM_DRAWS = 256
_FIGURES = ("l1_error", "relative_ess", "pareto_k", "largest_weight")


class BestMixture(NamedTuple):
    """With the diagnostics that describe it."""

    mixture: Any
    figures: dict[str, Array]
    passed: Array
    history: History
    num_evaluations: Array


def best_mixture(before: Findings | None, draws: Array, runner: Runner, seed: Array) -> BestMixture:
    """The mixture over all parameters that was fitted `before`, if any; else one Gaussian."""
    xp, dim = namespace(draws), draws.shape[1]
    if before is None or before._source.latent or (xp is np and is_failure(before.status)):
        if dim <= MAX_WHOLE_DIM:
            return _summarise(draws, runner, seed, 1)
        unknown = dict.fromkeys(_FIGURES, xp.asarray(np.nan, draws.dtype))
        return BestMixture(
            NoMixture(), unknown, xp.bool_(False), empty_history(1, draws), xp.int32(0)
        )
    figures = {name: getattr(before.diagnostics, name) for name in _FIGURES}
    fitted = BestMixture(before.mixture, figures, before.reliable, before.history, xp.int32(0))
    if xp is np:
        return fitted
    summary = _summarise(draws, runner, seed, len(before.mixture.weights))
    return select(is_failure(before.status), summary._replace(history=before.history), fitted)


def _summarise(draws: Array, runner: Runner, seed: Array, capacity: int) -> BestMixture:
    xp, (size, dim), dtype = namespace(draws), draws.shape, draws.dtype
    mean = draws.mean(axis=0)
    whitener = inverse_cholesky(covariance_of(draws - mean, xp.full(size, 1 / size, dtype)))
    gaussian = Gaussians(xp.zeros((), dtype), mean, invert_lower(whitener), whitener)
    offsets = noise.normals(noise.spawn(seed, _NUM_DRAWS), dim, dtype)
    points = finite_or(mean + offsets @ gaussian.scale.T, draws[-1])
    log_q = -0.5 * (offsets**2).sum(axis=1) - gaussian.log_volume
    log_weights = finite_or(runner.values_and_grads(points)[0], -np.inf) - log_q
    weighed = Draws(points, xp.zeros(_NUM_DRAWS, np.int32), log_q, log_weights, 0 * log_q)
    found, largest = compare(weighed, free_space(points)), xp.exp(log_normalise(log_weights).max())
    values = found.l1_error, found.relative_ess, pareto_k(log_weights), largest
    rows = with_capacity(jax.tree.map(lambda leaf: leaf[None], gaussian), capacity)
    spent = xp.int32(_NUM_DRAWS)
    return BestMixture(
        from_rows(jax.tree.map(lambda leaf: leaf[:capacity], rows)),
        dict(zip(_FIGURES, values, strict=True)),
        weights_pass(found.l1_error, found.relative_ess),
        record_round(
            empty_history(1, draws), xp.int32(1), found.l1_error, found.log_evidence, spent
        ),
        spent,
    )
