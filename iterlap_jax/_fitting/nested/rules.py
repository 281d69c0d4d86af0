"""Choose the cheapest quadrature that agrees with a much finer and longer one."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import propose
from iterlap_jax._fitting.nested import rays
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode
from iterlap_jax._fitting.nested.plan import RULES, with_rule
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import Components, log_normalise

_FEWEST_POINTS, _MOST_POINTS, _ANCHORS_PER_POINT = 2, 24, 48
_NUM_DRAWS = 4
# Of the log weights, which correct a rule wherever its rays reach; and of any block's mean or sd.
_MAX_VARIANCE, _MAX_MOMENT_ERROR = 0.02, 0.03
_GROSS = 0.08
_HOPELESS = 25.0  # In units of those limits. Annealing does better.


class _Trial(NamedTuple):
    """One rule at each row of outer parameters."""

    log_mass: Array
    log_weights: Array
    means: Array
    sds: Array


def choose_rule(marginal: Marginal, components: Components, seed: Array) -> tuple[Marginal, float]:
    """On NumPy: the marginal by that rule, and the sd over the mixture of Laplace's bias."""
    plan = marginal.plan
    size = min(max(plan.num_anchors // _ANCHORS_PER_POINT, _FEWEST_POINTS), _MOST_POINTS)
    draws = propose(components, seed, size)
    outer, seeds = draws.points, noise.spawn(seed, size)
    mode = marginal.laplace.at_modes(lambda _, mode: mode, outer)
    if not mode.found.any():
        return marginal, np.inf
    shares = np.exp(log_normalise(np.where(mode.found, draws.log_q_over_g, -np.inf)))  # type: ignore[arg-type]
    trial = functools.cache(lambda rule: _try(marginal, outer, mode, seeds, rule))

    def error(rule: rays.Rule, reference: rays.Rule) -> float:
        return float(_error(trial(rule), trial(reference), shares))  # type: ignore[arg-type]

    reference = RULES[-2] if error(RULES[-2], RULES[-2]) < 1 else RULES[-1]
    rule = next((rule for rule in RULES if error(rule, reference) < 1), reference)
    if error(rule, reference) > _HOPELESS:
        return marginal.laplace, np.inf
    biases: Any = (
        trial(reference).log_mass - marginal.laplace.condition(outer, mode, False).log_mass
    )
    biases = np.nan_to_num(biases - np.nanmedian(biases))
    spread = np.sqrt(shares @ (biases - shares @ biases) ** 2)
    return marginal.with_plan(with_rule(plan, rule)), float(spread)


def is_too_coarse(marginal: Marginal, outer: Array, centre: Array, seed: Array) -> Array:
    """Whether the plan's rule misses much of some block at these anchors."""
    xp, mode = namespace(outer), marginal.search(outer, centre)
    own, finer = (
        _try(marginal, outer, mode, noise.spawn(seed, len(outer)), rule)
        for rule in (marginal.plan.rule, RULES[-2])
    )
    return _moment_error(own, finer, xp.full(len(outer), 1 / len(outer), outer.dtype)) > _GROSS


def _try(marginal: Marginal, outer: Array, mode: Mode, seeds: Array, rule: rays.Rule) -> _Trial:
    table = rays.tabulate(marginal.joint, outer, mode.point.latent, mode.factor, seeds, rule)
    means, squares = rays.moments(table)
    quantiles = noise.uniforms(noise.spawn(seeds, _NUM_DRAWS), means.shape[1]).astype(outer.dtype)
    log_weights = rays.draw(marginal.joint, outer, table, quantiles)[1]
    # Laplace's method takes the border's volume too.
    border = mode.factor.border_log_determinant
    return _Trial(table.log_mass - border, log_weights - border[:, None], means, squares**0.5)


def _error(own: _Trial, reference: _Trial, shares: Array) -> Array:
    """In units of what is allowed. No row counts for more than twice `_HOPELESS`."""
    xp, squares = namespace(shares), ((own.log_weights - reference.log_mass[:, None]) ** 2).mean(1)
    of_weights = shares @ xp.fmin(squares / _MAX_VARIANCE, 2 * _HOPELESS)
    return xp.maximum(of_weights, _moment_error(own, reference, shares) / _MAX_MOMENT_ERROR)


def _moment_error(own: _Trial, reference: _Trial, shares: Array) -> Array:
    """Of the worst block, averaged over the rows."""
    xp = namespace(shares)
    gaps = xp.maximum(abs(own.means - reference.means).max(axis=-1), abs(own.sds - reference.sds))
    return (shares @ xp.fmin(gaps / reference.sds, 1)).max()
