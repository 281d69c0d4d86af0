"""Draw the latent parameters at each anchor, and weigh them against the true joint density."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested import rays
from iterlap_jax._fitting.nested.annealing import Schedule, anneal, wander
from iterlap_jax._fitting.nested.frame import Frame, State
from iterlap_jax._fitting.nested.joint import LOG_ROOT_2PI
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode
from iterlap_jax._fitting.nested.plan import RULES, Kind
from iterlap_jax._fitting.nested.transport import frame_at_mean, transport
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import update_rows
from iterlap_jax._numerics.structured import Factor, apply_blocks

_FALLBACK_STEPS = 32  # Of annealing, in place of each try of a transport that fails.
_LOST_ENERGY = 3.0
_MAX_LEAK = 0.02


class Weighed(NamedTuple):
    """Results by anchor. What a plan does not need is None."""

    log_weights: Array  # [anchor, draw]: the joint density over that of the latent draw.
    has_failed: Array
    centre: Array
    widths: Array
    leak: Array
    num_accepted: Array
    latent: Array | None = None  # [anchor, draw, size]
    offsets: Array | None = None  # In a large fit, its draws from the centre, in float32.
    factor: Factor | None = None
    log_mass: Array | None = None  # As the marginal gives it.
    pull: Array | None = None  # Its mean, which by Stein's identity is the draws' mean in sds.
    energy_error: Array | None = None  # The mean square of that of a further move.


def weigh(
    marginal: Marginal, outer: Array, seed: Array, schedule: Schedule, is_pilot: bool = False
) -> Weighed:
    """Results for the anchors `outer[n, d]`."""
    xp, plan, total = namespace(outer), marginal.plan, len(outer)

    def weigh_some(outer: Array, mode: Mode, seeds: Array, numbers: Array) -> Weighed:
        if plan.kind is Kind.QUADRATURE:
            found = _by_quadrature(
                marginal, outer, mode, _noise(marginal, seed, seeds, numbers, total)
            )
        else:
            draw = _by_transport if plan.transports else _by_annealing
            drawn = draw(marginal, outer, mode, seeds, schedule)
            found = _from_states(marginal, mode, drawn, seeds, schedule.num_leaps, is_pilot)
        is_known = mode.found[:, None] & (found.log_weights < np.inf)
        found = found._replace(
            log_weights=xp.where(is_known, found.log_weights, -np.inf),
            centre=finite_or(found.centre, 0.0),
            has_failed=~is_known.any(axis=1) & xp.isfinite(mode.point.value),
        )
        if is_pilot or plan.holds_factors:
            found = found._replace(log_mass=marginal.condition(outer, mode, False).log_mass)
        if is_pilot or plan.is_small:
            return (
                found
                if found.latent is None
                else found._replace(latent=finite_or(found.latent, 0.0))
            )
        # Spreads need few digits, and these are most of a large fit's memory.
        bulky = {"widths": found.widths, "factor": found.factor}
        if found.latent is not None:
            bulky["offsets"] = found.latent - found.centre[:, None]
        bulky = jax.tree.map(lambda leaf: finite_or(leaf.astype(np.float32), 0.0), bulky)
        return found._replace(latent=None, **bulky)

    numbers = xp.arange(len(outer), dtype=np.uint32)
    return marginal.at_modes(weigh_some, outer, noise.spawn(seed, len(outer)), numbers)


class _Drawn(NamedTuple):
    frame: Frame
    state: State
    log_weights: Array
    num_accepted: Array


def _by_annealing(
    marginal: Marginal, outer: Array, mode: Mode, seeds: Array, schedule: Schedule
) -> _Drawn:
    count, size = marginal.plan.draws_per_anchor, mode.whitened.shape[1]
    frame = Frame(outer, mode.point.latent, mode.factor).moved(mode.whitened + schedule.shift)
    start = noise.mirrored_normals(seeds, count, size, outer.dtype)
    own_seeds = noise.spawn(sobol.derive(seeds, 1), count)
    return _Drawn(frame, *anneal(marginal.joint, frame, start, own_seeds, schedule))


def _by_transport(
    marginal: Marginal, outer: Array, mode: Mode, seeds: Array, schedule: Schedule
) -> _Drawn:
    frame, precision = frame_at_mean(marginal, outer, mode, schedule.excess)
    frame, num_tries = frame.moved(schedule.shift), schedule.num_steps + 1
    own_seeds = noise.spawn(sobol.derive(seeds, 2), marginal.plan.draws_per_anchor)
    state, log_weights = transport(marginal.joint, frame, precision, own_seeds, int(num_tries))
    found = _Drawn(frame, state, log_weights, np.zeros_like(log_weights) + num_tries)
    # Dropping the anchors that the map fails on would hide their part of the posterior.
    fallback = schedule._replace(shift=0 * schedule.shift, num_steps=_FALLBACK_STEPS * num_tries)
    return update_rows(
        mode.found & np.isnan(np.asarray(log_weights)).any(axis=1),
        lambda rows: (_by_annealing(marginal, *rows[1], fallback), rows[1]),
        (found, (outer, mode, seeds)),
    )[0]


def _from_states(
    marginal: Marginal, mode: Mode, drawn: _Drawn, seeds: Array, num_leaps: Array, is_pilot: bool
) -> Weighed:
    (frame, state, log_weights, num_accepted), plan = drawn, marginal.plan
    xp, positions = namespace(log_weights), state.position
    no_leak, accepted = xp.zeros_like(log_weights[:, 0]), num_accepted.mean(axis=1)
    found = Weighed(log_weights, ~mode.found, frame.centre, mode.widths, no_leak, accepted)
    if plan.holds_factors:
        return found._replace(factor=frame.factor)
    if plan.moves_per_draw > 1:
        own_seeds = noise.spawn(sobol.derive(seeds, 3), plan.draws_per_anchor)
        count = 1 if is_pilot else plan.moves_per_draw - 1
        further, errors = wander(marginal.joint, frame, state, own_seeds, num_leaps, count)
        positions = xp.concatenate([positions[:, :, None], further], axis=2)
        positions = positions.reshape(len(seeds), -1, positions.shape[-1])
        squares = xp.fmin(errors**2, _LOST_ENERGY**2)
        found = found._replace(energy_error=squares.mean(axis=(1, 2)))
    if not is_pilot:
        return found._replace(latent=frame.latent_at(positions))
    weights = finite_or(xp.exp(log_normalise(log_weights)), 0.0)
    return found._replace(pull=(weights[:, None] @ finite_or(state.pull, 0.0))[:, 0])


class _Noise(NamedTuple):
    """For each anchor, spread evenly over all of them."""

    seeds: Array
    quantiles: Array  # [draw, block]
    border: Array  # Standard normal. Each needs a quadrature of its own, so draws share them.


def _noise(marginal: Marginal, seed: Array, seeds: Array, numbers: Array, total: int) -> _Noise:
    split, count = marginal.joint.split, marginal.plan.draws_per_anchor
    shapes = (
        (count, len(split.colours) // split.block_size),
        (2 - (count % 8 > 0), split.num_border),
    )
    quantiles, half = (
        noise.latin_hypercubes(sobol.derive(seed, -2 - index), numbers, total, *shape)
        for index, shape in enumerate(shapes)
    )
    xp = namespace(seeds)
    half = sobol.to_normal(xp.clip(half, 1e-7, 1 - 1e-7), np.float32)
    return _Noise(seeds, quantiles, xp.concatenate([half, -half], axis=1))


def _by_quadrature(marginal: Marginal, outer: Array, mode: Mode, noises: _Noise) -> Weighed:
    rule, given = marginal.plan.rule, (outer, mode, noises)
    found, is_rough = _by_rule(marginal, rule, *given)
    if namespace(outer) is not np or rule == RULES[-1]:
        return found
    # In the tails of the outer parameters, a rule that suits their bulk can fail.
    finer = RULES[-1] if rule == RULES[-2] else RULES[-2]
    return update_rows(
        mode.found & is_rough,
        lambda rows: (_by_rule(marginal, finer, *rows[1])[0], rows[1]),
        (found, given),
    )[0]


def _by_rule(
    marginal: Marginal, rule: rays.Rule, outer: Array, mode: Mode, noises: _Noise
) -> tuple[Weighed, Array]:
    """With whether the rule has shown itself too coarse, whatever was drawn."""
    xp, joint, plan, factor = namespace(outer), marginal.joint, marginal.plan, mode.factor
    rows, count, num_border = len(outer), plan.draws_per_anchor, joint.split.num_border
    whitener, centre, turns = (
        factor.levels[0].whitener,
        mode.point.latent,
        sobol.derive(noises.seeds, 1),
    )
    quantiles, border = noises.quantiles, noises.border.astype(outer.dtype)
    if num_border:
        distinct = border.shape[1]
        centre = marginal.condition(outer, mode, False).centre
        log_proposal = factor.border_log_determinant[:, None] - num_border * LOG_ROOT_2PI
        log_proposal = log_proposal - 0.5 * (border**2).sum(axis=-1)
        log_proposal = xp.repeat(log_proposal, count // distinct, axis=1)
        outers, factors = jax.tree.map(lambda x: xp.repeat(x, distinct, axis=0), (outer, factor))
        centres = (centre[:, None] + factor.colour_border(border)).reshape(rows * distinct, -1)
        turns = noise.spawn(turns, distinct).ravel()
        quantiles = quantiles.reshape(rows * distinct, count // distinct, -1)
    else:
        outers, factors, centres, log_proposal = outer, factor, centre, xp.zeros((), outer.dtype)

    table = rays.tabulate(joint, outers, centres, factors, turns, rule)
    latent, log_weights = rays.draw(joint, outers, table, quantiles)
    log_weights = log_weights.reshape(rows, count) - log_proposal
    latent, leak = latent.reshape(rows, count, -1), table.leak.reshape(rows, -1).mean(axis=1)
    means = rays.moments(table)[0]
    mean = means.reshape(rows, -1, *means.shape[1:]).mean(axis=1)
    shift = apply_blocks(whitener.mT, mean[:, None]).reshape(rows, -1)
    shift = xp.concatenate([shift, xp.zeros((rows, num_border), outer.dtype)], axis=1)
    found = Weighed(log_weights, ~mode.found, centre + shift, mode.widths, leak, 0 * leak, latent)
    is_sound = (table.excess_error < 0) & xp.isfinite(table.log_mass) & (table.leak < _MAX_LEAK)
    return found, ~is_sound.reshape(rows, -1).all(axis=1)
