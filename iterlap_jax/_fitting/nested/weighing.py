"""Draw the latent parameters at each anchor, and weigh them against the true joint density."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested import rays
from iterlap_jax._fitting.nested.annealing import Schedule, anneal
from iterlap_jax._fitting.nested.frame import Frame, State
from iterlap_jax._fitting.nested.joint import LOG_ROOT_2PI
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.transport import frame_at_mean, transport
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import update_rows
from iterlap_jax._numerics.structured import Factor, apply_blocks

_FALLBACK_STEPS = 32  # Of annealing, in place of each try of a transport that fails.


class Misfit(NamedTuple):
    """How a conditional differs from its Gaussian, by Stein's identities, at each anchor.

    With x a draw's offset and r its Newton step back to the centre plus x, the mean of r is that
    of x, and the mean of x·r is the missing variance. Both lose their noise as r vanishes.
    """

    shift: Array  # The mean of r, in sds.
    offset: Array  # The mean of r.
    excess: Array  # Of x·r.
    variance: Array  # Of x².


class Shape(NamedTuple):
    """What quadrature shows of each block, in sds and around its mean."""

    draw: Array
    covariance: Array


class Weighed(NamedTuple):
    """Results by anchor. What a plan does not need is None."""

    log_weights: Array  # [anchor, draw]: the joint density over that of the latent draw.
    has_failed: Array
    centre: Array
    widths: Array
    leak: Array
    num_accepted: Array
    latent: Array | None = None  # [anchor, draw, size]
    factor: Factor | None = None
    misfit: Misfit | None = None
    shape: Shape | None = None
    log_mass: Array | None = None  # As the marginal gives it. Only a pilot needs it.


def weigh(
    marginal: Marginal, outer: Array, seed: Array, schedule: Schedule, is_pilot: bool = False
) -> Weighed:
    """Results for the anchors `outer[n, d]`."""
    xp, plan = namespace(outer), marginal.plan

    def weigh_some(outer: Array, mode: Mode, seeds: Array) -> Weighed:
        if plan.kind is Kind.QUADRATURE:
            found = _by_quadrature(marginal, outer, mode, seeds)
        elif plan.transports:
            found = _by_transport(marginal, outer, mode, seeds, schedule)
        else:
            found = _by_annealing(marginal, outer, mode, seeds, schedule)
        is_known = mode.found[:, None] & ~xp.isnan(found.log_weights)
        found = found._replace(
            log_weights=xp.where(is_known, found.log_weights, -np.inf),
            has_failed=~is_known.any(axis=1) & xp.isfinite(mode.point.value),
        )
        if is_pilot:
            log_mass = marginal.condition(outer, mode, False).log_mass
            return found._replace(latent=None, factor=None, log_mass=log_mass)
        if plan.keeps_draws:
            return found._replace(factor=None, misfit=None, shape=None)
        # Spreads need few digits, and these are most of a large fit's memory.
        bulky = {name: getattr(found, name) for name in ("widths", "factor", "misfit", "shape")}
        return found._replace(latent=None, **jax.tree.map(lambda x: x.astype(np.float32), bulky))

    return marginal.at_modes(weigh_some, outer, noise.spawn(seed, len(outer)))


def _average(log_weights: Array, values: Array) -> Array:
    """The weighted mean over each anchor's draws."""
    weights = finite_or(namespace(values).exp(log_normalise(log_weights)), 0.0)
    return (weights[:, None] @ finite_or(values, 0.0))[:, 0]


def _misfit(factor: Factor, log_weights: Array, offsets: Array, pulls: Array) -> Misfit:
    steps = factor.colour(pulls)
    parts = pulls, steps, offsets * steps, offsets**2
    return Misfit(*(_average(log_weights, part) for part in parts))


def _by_annealing(
    marginal: Marginal, outer: Array, mode: Mode, seeds: Array, schedule: Schedule
) -> Weighed:
    count, size = marginal.plan.draws_per_anchor, mode.whitened.shape[1]
    frame = Frame(outer, mode.point.latent, mode.factor).moved(mode.whitened + schedule.shift)
    start = noise.mirrored_normals(seeds, count, size, outer.dtype)
    own_seeds = noise.spawn(sobol.derive(seeds, 1), count)
    return _from_states(mode, frame, *anneal(marginal.joint, frame, start, own_seeds, schedule))


def _by_transport(
    marginal: Marginal, outer: Array, mode: Mode, seeds: Array, schedule: Schedule
) -> Weighed:
    frame, precision = frame_at_mean(marginal, outer, mode, schedule.excess)
    frame, num_tries = frame.moved(schedule.shift), schedule.num_steps + 1
    own_seeds = noise.spawn(sobol.derive(seeds, 2), marginal.plan.draws_per_anchor)
    state, log_weights = transport(marginal.joint, frame, precision, own_seeds, int(num_tries))
    found = _from_states(mode, frame, state, log_weights, np.zeros_like(log_weights) + num_tries)
    # Dropping the anchors that the map fails on would hide their part of the posterior.
    fallback = Schedule(0 * schedule.shift, _FALLBACK_STEPS * num_tries, schedule.angle)
    return update_rows(
        mode.found & np.isnan(log_weights).any(axis=1),
        lambda rows: (_by_annealing(marginal, *rows[1], fallback), rows[1]),
        (found, (outer, mode, seeds)),
    )[0]


def _from_states(
    mode: Mode, frame: Frame, state: State, log_weights: Array, num_accepted: Array
) -> Weighed:
    xp, (outer, centre, factor) = namespace(log_weights), frame
    offsets = factor.colour(state.position)
    return Weighed(
        log_weights,
        ~mode.found,
        centre,
        mode.widths,
        xp.zeros(len(outer), outer.dtype),
        num_accepted.mean(axis=1),
        centre[:, None] + offsets,
        factor,
        _misfit(factor, log_weights, offsets, state.pull),
    )


def _by_quadrature(marginal: Marginal, outer: Array, mode: Mode, seeds: Array) -> Weighed:
    xp, joint, plan, factor = namespace(outer), marginal.joint, marginal.plan, mode.factor
    rows, count, num_border = len(outer), plan.draws_per_anchor, joint.split.num_border
    whitener, centre = factor.levels[0].whitener, mode.point.latent
    half = noise.uniforms(noise.spawn(seeds, count // 2), whitener.shape[1]).astype(outer.dtype)
    quantiles, turns, misfit = xp.concatenate([half, 1 - half], 1), sobol.derive(seeds, 1), None
    if num_border:
        # Each draw of the border needs a quadrature of its own, so several latent draws share one.
        distinct = 4 if count % 16 == 0 else 2
        centre = marginal.condition(outer, mode, False).centre
        border = noise.mirrored_normals(sobol.derive(seeds, 2), distinct, num_border, outer.dtype)
        offsets = factor.colour_border(border)
        log_proposal = factor.border_log_determinant[:, None] - num_border * LOG_ROOT_2PI
        log_proposal = log_proposal - 0.5 * (border**2).sum(axis=-1)
        log_proposal = xp.repeat(log_proposal, count // distinct, axis=1)
        outers, factors = jax.tree.map(lambda x: xp.repeat(x, distinct, axis=0), (outer, factor))
        centres = (centre[:, None] + offsets).reshape(rows * distinct, -1)
        turns = noise.spawn(turns, distinct).ravel()
        quantiles = quantiles.reshape(rows * distinct, count // distinct, -1)
    else:
        outers, factors, centres, log_proposal = outer, factor, centre, xp.zeros((), outer.dtype)

    table = rays.tabulate(joint, outers, centres, factors, turns, plan.num_nodes)
    latent, blocks, predicted = rays.invert(table, quantiles)
    log_weights = table.log_mass[:, None] + joint.gradients(outers, latent)[0] - predicted
    log_weights = log_weights.reshape(rows, count) - log_proposal
    latent, leak = latent.reshape(rows, count, -1), table.leak.reshape(rows, -1).mean(axis=1)
    means, covariances = rays.moments(table)
    draw = (blocks[:, 0] - means)[:: len(means) // rows]
    mean, covariance = (
        part.reshape(rows, -1, *part.shape[1:]).mean(axis=1) for part in (means, covariances)
    )
    shift = apply_blocks(whitener.mT, mean[:, None]).reshape(rows, -1)
    shift = xp.concatenate([shift, xp.zeros((rows, num_border), outer.dtype)], axis=1)
    if num_border and not plan.keeps_draws:
        pulls = rays.log_mass_gradients(joint, outers, table)[1].reshape(border.shape)
        pulls = border + pulls @ factor.corner.mT
        pulls = xp.concatenate([xp.zeros_like(offsets[..., num_border:]), pulls], axis=-1)
        misfit = _misfit(factor, log_weights, offsets, pulls)
    return Weighed(
        log_weights,
        ~mode.found,
        centre + shift,
        mode.widths,
        leak,
        xp.zeros_like(leak),
        latent,
        factor,
        misfit,
        Shape(draw, covariance),
    )
