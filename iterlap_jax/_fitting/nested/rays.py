"""Quadrature of many small independent blocks at once, from gradients alone.

Given the outer parameters and the border, each block's gradient depends on that block alone. So
one gradient gives the slope along a ray from every block's centre. The slopes at a few nodes fix
a polynomial, whose integral is the log density along the ray. Blocks of two or three take several
rays, turned at random so that their errors average out.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.structured import Factor, apply_blocks

MAX_BLOCK_SIZE = 3
_LEAST_PLACES = 16
_HARMLESS_ERROR = 0.005  # For each block. The weights correct it.
_GAUSSIAN_REACH = 6.0  # In sds.


class Rule(NamedTuple):
    """How finely and how far each ray is followed."""

    num_nodes: int
    num_probes: int  # For its end. Without any, that is where a Gaussian's would be.
    drop: float = 0.5 * _GAUSSIAN_REACH**2  # Of the log density at the end.


class _Nodes(NamedTuple):
    """Places run from 0 at the centre to 1 at the end of a ray."""

    nodes: np.ndarray  # Where slopes are taken.
    to_series: np.ndarray  # From those slopes to the Chebyshev series of their integral.
    places: np.ndarray  # Of the Gauss–Legendre rule.
    weights: np.ndarray
    to_values: np.ndarray  # From the slopes to their integral at `places`.
    to_nodes: np.ndarray  # The same at the nodes after the first.
    nearest: np.ndarray  # [node, place]: one where that node, after the first, is the nearest.
    # A cell is as long as the weight of the place in it. From the places' shares of the mass:
    to_cells: np.ndarray  # each cell's share,
    to_leans: np.ndarray  # and that times the offset of its mean from its middle, in its lengths.


@functools.cache
def _nodes(num_nodes: int, dtype: np.dtype) -> _Nodes:
    nodes = -np.cos(np.pi * np.arange(num_nodes + 1) / num_nodes)
    series = 0.5 * chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(nodes, num_nodes)), lbnd=-1)
    places, weights = legendre.leggauss(max(_LEAST_PLACES, 2 * num_nodes + 4))
    to_values = chebyshev.chebvander(places, num_nodes + 1) @ series
    to_nodes = chebyshev.chebvander(nodes[1:], num_nodes + 1) @ series
    nearest = np.eye(num_nodes)[:, abs(nodes[1:, None] - places).argmin(axis=0)]
    parts = (nodes + 1) / 2, series, (places + 1) / 2, weights / 2, to_values, to_nodes, nearest
    return _Nodes(*(part.astype(dtype) for part in (*parts, *_cell_integrals(places, weights))))


def _cell_integrals(places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the polynomial through the places. Even cells would bias a sum of thousands of blocks."""
    degree, (inner, shares) = len(places) - 1, legendre.leggauss(6)
    points = (np.cumsum(weights) - 1 - weights / 2)[:, None] + weights[:, None] / 2 * inner
    values = legendre.legvander(points, degree) @ np.linalg.inv(legendre.legvander(places, degree))
    masses = values * (weights[:, None, None] / 2 / weights)
    return shares @ masses, shares * inner / 2 @ masses


def _lines(size: int) -> np.ndarray:
    """Unit vectors that, with their opposites, average polynomials of degree 5 exactly."""
    if size == 3:
        golden = (1 + math.sqrt(5)) / 2
        corners = itertools.product(range(3), (1, -1))
        icosahedron = np.array([np.roll([0, sign, golden], turn) for turn, sign in corners])
        return icosahedron / math.hypot(1, golden)
    angles = np.arange(4 if size == 2 else 1) * np.pi / 4
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, :size]


def num_rays(block_size: int) -> int:
    """How many rays leave each block's centre."""
    return 2 * len(_lines(block_size))


class Rays(NamedTuple):
    """Each block's density along its rays. The axes are row, ray, place and block."""

    centre: Array  # The latent vector from which the rays leave.
    value: Array  # The joint log density there.
    units: Array  # [row, ray, block, k], in sds.
    steps: Array  # The same, in the parameters' own units.
    warp: Array
    slopes: Array  # With respect to the place, at the nodes.
    shares: Array  # Of the block's mass, at the places of the rule.
    log_mass: Array  # Of the joint density, with all blocks integrated out.
    leak: Array  # Roughly the log mass that lies beyond the ends.
    excess_error: Array  # By how much the log mass may be off, beyond what is harmless.
    gradients: tuple[Array, Array]  # At the centre.


def _warp(reach: Array) -> Array:
    """The coefficients of place and place³ in the distance, which keep a long ray's nodes near."""
    xp = namespace(reach)
    linear = xp.minimum(reach, _GAUSSIAN_REACH)
    return xp.concatenate([linear, reach - linear], axis=2)


def _radii(warp: Array, places: np.ndarray) -> Array:
    """Distances in sds."""
    return np.stack([places, places**3], axis=1) @ warp


def _speeds(warp: Array, places: np.ndarray, weights: np.ndarray | float = 1.0) -> Array:
    """The distances' derivatives, times `weights`."""
    return (weights * np.stack([places**0, 3 * places**2])).T @ warp


def _along(steps: Array, radii: Array, size: int) -> Array:
    """Latent offsets `[row, ray and place, size]`."""
    xp = namespace(steps)
    offsets = (radii[..., None] * steps[:, :, None]).reshape(len(steps), -1, steps[0, 0].size)
    if offsets.shape[2] == size:
        return offsets
    border = xp.zeros((*offsets.shape[:2], size - offsets.shape[2]), steps.dtype)
    return xp.concatenate([offsets, border], axis=-1)


def _project(gradients: Array, steps: Array) -> Array:
    """Slopes `[row, ray, place, block]`, from gradients `[row, ray or 1, place, size]`."""
    count, width = steps.shape[2:]
    blocks = gradients[..., : count * width].reshape(*gradients.shape[:3], count, width)
    return sum(blocks[..., axis] * steps[:, :, None, :, axis] for axis in range(width))  # type: ignore[return-value]


def _directions(seeds: Array, count: int, width: int, dtype: np.dtype) -> Array:
    xp, lines = namespace(seeds), _lines(width).astype(dtype)
    units = xp.broadcast_to(lines[None, :, None], (len(seeds), len(lines), count, width))
    if width > 1:
        units = apply_blocks(noise.rotations(seeds, count, width, dtype), units)
    return xp.concatenate([-units, units], axis=1)


def tabulate(
    joint: Joint, outer: Array, centre: Array, factor: Factor, seeds: Array, choice: Rule
) -> Rays:
    """Integrate all blocks around `centre`, whose border stays fixed."""
    xp, whitener = namespace(outer), factor.levels[0].whitener
    rule = _nodes(choice.num_nodes, outer.dtype)
    rows, count, width, _ = whitener.shape
    units = _directions(seeds, count, width, outer.dtype)
    steps = apply_blocks(whitener.mT, units)

    def evaluate(radii: Array) -> tuple[Array, Array]:
        latent, shape = centre[:, None] + _along(steps, radii, centre.shape[1]), radii.shape[:3]
        values, _, gradients = joint.gradients(outer, latent)
        return values.reshape(shape), _project(gradients.reshape(*shape, -1), steps)

    # The log density falls roughly as a power of the distance, which probes estimate.
    reach = xp.full((rows, units.shape[1], 1, count), math.sqrt(2 * choice.drop), outer.dtype)
    last_reach, last_fall = xp.ones_like(reach), xp.ones_like(reach)
    for _ in range(choice.num_probes):
        fall = xp.maximum(finite_or(-reach * evaluate(reach)[1], 1e30), 0.1)
        power = finite_or(xp.log(fall / last_fall) / xp.log(reach / last_reach), 2.0)
        power = xp.clip(power, 1, 12)
        stretch = xp.clip((choice.drop * power / fall) ** (1 / power), 0.3, 3)
        is_apart = abs(stretch - 1) > 0.05
        last_reach = xp.where(is_apart, reach, last_reach)
        last_fall = xp.where(is_apart, fall, last_fall)
        reach = reach * stretch

    value, outer_gradient, gradient = joint.gradients(outer, centre[:, None])
    warp = _warp(reach)
    values, slopes = evaluate(_radii(warp, rule.nodes[1:]))
    slopes = xp.concatenate([_project(gradient[:, None], steps), slopes], axis=2)
    slopes = slopes * _speeds(warp, rule.nodes)
    masses = xp.exp(rule.to_values @ slopes) * _speeds(warp, rule.places, rule.weights)
    masses = masses * _radii(warp, rule.places) ** (width - 1) if width > 1 else masses
    totals = masses.sum(axis=(1, 2))
    sphere = 2 * math.pi ** (width / 2) / math.gamma(width / 2)
    log_mass = xp.log(totals * (sphere / units.shape[1])).sum(axis=1) + value[:, 0]
    log_mass = log_mass - (factor.log_determinant - factor.border_log_determinant)
    shares = masses / totals[:, None, None]
    # Beyond its end, a ray is taken to fall at the rate that it has there.
    leak = (shares[:, :, -1] / rule.weights[-1] / xp.maximum(-slopes[:, :, -1], 1)).sum(axis=(1, 2))
    # The density's value at each node checks the sum of all blocks' polynomials.
    mismatches = abs(value[:, :, None] + slopes.sum(axis=3) @ rule.to_nodes.T - values)
    error = (mismatches * (shares.mean(axis=3) @ rule.nearest.T)).sum(axis=(1, 2))
    figures = log_mass, leak, error - 1 - _HARMLESS_ERROR * count
    gradients = outer_gradient[:, 0], gradient[:, 0]
    return Rays(centre, value[:, 0], units, steps, warp, slopes, shares, *figures, gradients)


def log_mass_gradients(joint: Joint, outer: Array, rays: Rays) -> tuple[Array, Array]:
    """The derivatives of `log_mass` with respect to the outer parameters and the border."""
    xp, size = namespace(outer), rays.centre.shape[1]
    rule = _nodes(rays.slopes.shape[2] - 1, outer.dtype)
    influence = (rule.to_values.T @ rays.shares) * _speeds(rays.warp, rule.nodes)
    at_centre = _along(rays.steps, influence[:, :, :1], size).sum(axis=1, keepdims=True)
    directions = xp.concatenate([at_centre, _along(rays.steps, influence[:, :, 1:], size)], axis=1)
    offsets = _along(rays.steps, _radii(rays.warp, rule.nodes[1:]), size)
    latent = rays.centre[:, None] + xp.concatenate([xp.zeros_like(at_centre), offsets], axis=1)
    by_outer, by_latent = (part.sum(axis=1) for part in joint.products(outer, latent, directions))
    border = slice(size - joint.split.num_border, size)
    return rays.gradients[0] + by_outer, (rays.gradients[1] + by_latent)[:, border]


def moments(rays: Rays) -> tuple[Array, Array]:
    """Each block's mean `[row, block, k]` in sds, and its mean squared distance from that."""
    rule = _nodes(rays.slopes.shape[2] - 1, rays.centre.dtype)
    linear, cubic = rays.warp[:, :, 0], rays.warp[:, :, 1]
    powers = np.stack([rule.places**power for power in (1, 3, 2, 4, 6)]) @ rays.shares
    first = linear * powers[:, :, 0] + cubic * powers[:, :, 1]
    second = linear * (linear * powers[:, :, 2] + 2 * cubic * powers[:, :, 3])
    mean = (first[..., None] * rays.units).sum(axis=1)
    return mean, (second + cubic**2 * powers[:, :, 4]).sum(axis=1) - (mean**2).sum(axis=-1)


def draw(joint: Joint, outer: Array, rays: Rays, quantiles: Array) -> tuple[Array, Array]:
    """Latent vectors at `quantiles[row, any, block]`, and their log weights."""
    latent, predicted = _invert(rays, quantiles)
    return latent, rays.log_mass[:, None] + joint.gradients(outer, latent)[0] - predicted


def _invert(rays: Rays, quantiles: Array) -> tuple[Array, Array]:
    """With the log density that the rays predict."""
    xp, rule = namespace(quantiles), _nodes(rays.slopes.shape[2] - 1, rays.centre.dtype)
    rows, num_rays, num_places, count = rays.shares.shape
    half, dtype = num_rays // 2, rays.centre.dtype

    # Quantiles have only 32 bits, and these tables take most of the time.
    single, quantiles = rays.shares.astype(np.float32), quantiles.astype(np.float32)
    # The first half of the rays run inwards, so that on a line the quantiles are in order.
    to_cells, to_leans = rule.to_cells.astype(np.float32), rule.to_leans.astype(np.float32)
    shares, leans = (
        (np.repeat([sign * table[::-1], table], half, axis=0) @ single).reshape(rows, -1, count)
        for sign, table in ((1, to_cells), (-1, to_leans))
    )
    shares = xp.maximum(shares, 0)
    # As a product this is ten times faster than NumPy's running sum along a middle axis.
    cumulative = np.tri(shares.shape[1], dtype=shares.dtype) @ shares
    quantiles = quantiles * cumulative[:, -1:]
    is_past = (cumulative[:, None, :-1] < quantiles[:, :, None]).view(np.uint8)
    cells = is_past.sum(axis=2, dtype=np.uint8 if shares.shape[1] < 256 else np.int16).astype(
        np.int32
    )

    def chooser(index: Array, length: int) -> Callable[[Array], Array]:
        """Takes `[row, length, block, ...]` at `index`, faster than `take_along_axis` does."""
        flat = (xp.arange(rows)[:, None, None] * length + index) * count + xp.arange(count)
        return lambda table: xp.take(table.reshape(-1, *table.shape[3:]), flat, axis=0)

    share, lean, upper = map(chooser(cells, num_rays * num_places), (shares, leans, cumulative))
    fraction = xp.clip(finite_or(1 - (upper - quantiles) / share, 0.5), 0, 1)
    tilt = xp.clip(finite_or(6 * lean / share, 0.0), -1, 1)
    fraction = fraction + tilt * fraction * (1 - fraction)
    ends = np.cumsum(rule.weights)
    starts = np.repeat([ends[::-1], ends - rule.weights], half, axis=0).ravel()
    lengths = np.repeat([-rule.weights[::-1], rule.weights], half, axis=0).ravel()
    starts, lengths = starts.astype(np.float32), lengths.astype(np.float32)
    places = xp.take(starts, cells) + fraction * xp.take(lengths, cells)
    on_ray = chooser(cells // num_places, num_rays)

    linear, cubic = (on_ray(rays.warp[:, :, power].astype(np.float32)) for power in (0, 1))
    radii = (linear + cubic * places**2) * places
    series = [term.astype(np.float32) for term in xp.moveaxis(rule.to_series @ rays.slopes, 2, 0)]
    # Clenshaw's recurrence sums the Chebyshev series.
    twice, last, before = 4 * places - 2, on_ray(series[-1]), 0 * places
    for term in series[-2:0:-1]:
        last, before = on_ray(term) + twice * last - before, last
    rise = (on_ray(series[0]) + 0.5 * twice * last - before).sum(axis=-1, dtype=dtype)
    offsets = _along(on_ray(rays.steps), radii[:, :, None].astype(dtype), rays.centre.shape[1])
    return rays.centre[:, None] + offsets, rays.value[:, None] + rise
