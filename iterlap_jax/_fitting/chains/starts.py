"""What an approximation hands on to the chains, and where they start."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.chains.coverage import offsets_from_modes
from iterlap_jax._fitting.chains.kernel import Chain
from iterlap_jax._fitting.chains.metric import (
    Metric,
    diagonal_metric,
    learn_axes,
    learn_scales,
)
from iterlap_jax._fitting.chains.runner import NUM_CHAINS, Runner
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.loops import select

# A start is moved by up to the first of these that leaves its density finite.
_DISPERSALS = np.array([1, 0.3, 0.03, 1e-4, 0])
_FIRST_STEP = 0.1


class Guide(NamedTuple):
    """Any part may be missing, or NaN."""

    draws: Array | None = None  # Of the approximation. They give the first metric.
    starts: Array | None = None  # [chain, d]
    mixture: Gaussians | None = None  # It proposes jumps.
    modes: Gaussians | None = None  # With Laplace's log masses. The draws must cover them.


class Start(NamedTuple):
    """The chains before any transition."""

    chains: Chain
    metric: Metric
    is_guided: Array  # Whether the metric is the approximation's.
    values: Array
    gradients: Array
    num_evaluations: int


def start_chains(runner: Runner, guide: Guide, starts: Array, seed: Array) -> Start:
    """Each at the guide's start, or else dispersed around one of the user's `starts`."""
    xp, (_, dim), dtype = namespace(starts), starts.shape, starts.dtype
    owners = np.arange(max(NUM_CHAINS, len(starts))) % len(starts)
    offsets = 2 * noise.uniforms(noise.spawn(seed, len(owners)), dim).astype(dtype) - 1
    candidates = starts[owners] + _DISPERSALS.astype(dtype)[:, None, None] * offsets
    parts = [
        candidates.reshape(-1, dim),
        *(p for p in (guide.starts, guide.draws) if p is not None),
    ]
    points = xp.concatenate(parts)
    points = xp.where(xp.isfinite(points).all(axis=1, keepdims=True), points, starts[0])
    values, gradients = runner.values_and_grads(points)
    is_usable = xp.isfinite(values) & xp.isfinite(gradients).all(axis=1)

    size = len(parts[0])
    nearest = argmax(is_usable[:size].reshape(-1, len(owners)).T)
    chosen = nearest * len(owners) + np.arange(len(owners), dtype=np.int32)
    # Bad starts give way to the best.
    best = argmax(xp.where(is_usable, values, finite_or(values, -np.inf) - np.float32(1e30))[:size])
    chosen = xp.where(is_usable[chosen], chosen, best)[:NUM_CHAINS]
    if guide.starts is not None:
        own = size + np.arange(NUM_CHAINS, dtype=np.int32)
        chosen = xp.where(is_usable[own] & xp.isfinite(guide.starts).all(axis=1), own, chosen)

    # Far from the mass, the gradient is the only sign of each entry's scale.
    slopes = xp.median(finite_or(abs(gradients[chosen]), 0.0), axis=0)
    metric = diagonal_metric(points[best], (1 + slopes) ** -0.5)
    is_guided = xp.bool_(False)
    if guide.draws is not None:
        last = slice(len(points) - len(guide.draws), None)
        is_known = is_usable[last] & xp.isfinite(guide.draws).all(axis=1)
        offsets = offsets_from_modes(guide.modes, points[last])
        learned = _metric_of(metric, offsets, gradients[last], is_known, runner.gradient_cost)
        is_guided = is_known.sum() > len(is_known) // 2
        metric = select(is_guided, learned._replace(centre=points[last].mean(axis=0)), metric)
    log_steps = xp.full(NUM_CHAINS, np.log(_FIRST_STEP), dtype)
    seeds = noise.spawn(sobol.derive(seed, 0), NUM_CHAINS)
    chains = Chain(points[chosen], xp.zeros((NUM_CHAINS, dim), dtype), log_steps, seeds)
    return Start(chains, metric, is_guided, values[chosen], gradients[chosen], len(points))


def _metric_of(last: Metric, points: Array, gradients: Array, is_known: Array, cost: int) -> Metric:
    xp, flags = namespace(points), is_known[:, None]
    # Where the approximation has strayed, gradients are huge and would set every scale.
    sizes = xp.where(is_known, xp.log(abs(gradients) + 1e-30).mean(axis=1), np.inf)
    flags = flags & (sizes <= xp.sort(sizes)[3 * len(sizes) // 4])[:, None]
    count = flags.sum(dtype=points.dtype)
    centre, slope = (xp.where(flags, part, 0).sum(axis=0) / count for part in (points, gradients))
    pair = xp.where(flags, points - centre, 0), xp.where(flags, gradients - slope, 0)
    return learn_axes(learn_scales(last, centre, *pair), *pair, cost)
