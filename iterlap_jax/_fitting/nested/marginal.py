"""The marginal density of the outer parameters, as a target for any method."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested import rays
from iterlap_jax._fitting.nested.joint import LOG_ROOT_2PI, Joint
from iterlap_jax._fitting.nested.newton import Mode, find_mode
from iterlap_jax._fitting.nested.plan import Kind, Plan
from iterlap_jax._model.ledger import Allowance
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.compiling import in_parallel
from iterlap_jax._numerics.loops import update_rows, while_loop

T = TypeVar("T")

_ENTRIES_AT_ONCE, _ENTRIES_PER_THREAD = 2**19, 2**16
_REMEMBERED_ENTRIES = 2**22
_MAX_REMEMBERED = 256
_MAX_TRIES = 6
_COST_FACTOR = 100
_SCOUTS_SHARE = 0.25
_LEAST_DROP, _MOST_DROP = 0.02, 2.0
_MAX_PIVOT_ERROR = 1e-3  # Relative.
_NUDGES = np.array([-170, 70, 300])  # In spacings of floats.
# Quadrature needs only a rough centre, and so does a proposal that is then weighed.
_ROUGH_TOLERANCE, _PROPOSAL_TOLERANCE = 0.3, 0.03


class Conditional(NamedTuple):
    """The latent parameters' Gaussian for each row of outer ones."""

    mode: Mode
    centre: Array
    log_mass: Array
    gradient: Array


class _Differences(NamedTuple):
    values: Array
    gradients: Array
    steps: Array
    next_steps: Array
    num_tries: Array


class _Memory:
    """Recent modes, so that a search on NumPy starts from the nearest."""

    def __init__(self, num_outer: int, start: Any) -> None:
        self._capacity = min(_MAX_REMEMBERED, max(4, _REMEMBERED_ENTRIES // start.size))
        self._outer = np.full((self._capacity, num_outer), np.inf)
        self._latent, self._count = np.tile(start, (self._capacity, 1)), 0

    def nearest(self, outer: Any) -> Any:
        distances = ((outer[:, None] - self._outer) ** 2).sum(axis=-1)
        return self._latent[np.nan_to_num(distances, nan=np.inf).argmin(axis=1)]

    def add(self, outer: Any, latent: Any, found: Any) -> None:
        rows = np.flatnonzero(found)[: self._capacity // 2]
        slots = (self._count + np.arange(len(rows))) % self._capacity
        self._outer[slots], self._latent[slots] = outer[rows], latent[rows]
        self._count += len(rows)


class Marginal(Target):
    """Laplace's approximation of the marginal, or its quadrature. NaN where the search fails."""

    # Differences and unfinished searches leave the log density this rough.
    gain_tolerance = 1e-4

    def __init__(self, joint: Joint, plan: Plan, start: Array, allowance: Allowance | None) -> None:
        self.joint, self.plan, self._start, self._allowance = joint, plan, start, allowance
        split, on_numpy = joint.split, namespace(start) is np
        self._memory = _Memory(split.num_outer, start) if on_numpy else None
        # Each value takes some Newton steps, and each of them a Hessian.
        self.cost = _COST_FACTOR * (split.num_products + 1) * joint.evaluator.cost
        self.may_stall = joint.evaluator.may_stall
        self._search_limit: float | None = None  # A share of the allowance.
        self._is_scouting = False
        self._is_single = start.dtype == np.float32
        vectors = 2 * split.num_products + split.block_size + plan.draws_per_anchor
        if plan.kind is Kind.QUADRATURE:
            vectors += rays.num_rays(split.block_size) * plan.rule.num_nodes
        entries = vectors * len(split.sources)
        # NumPy pays for every operation, and a trace may be mapped over many members.
        self.width = max(1, _ENTRIES_AT_ONCE * (4 if on_numpy else 1) // entries)
        self._least = max(1, _ENTRIES_PER_THREAD // entries)
        # On NumPy a search that has finished is still evaluated until the others have.
        self.num_searches = min(self._least, 32) if on_numpy else min(self.width, 4)

    def with_plan(self, plan: Plan) -> "Marginal":
        """The marginal of another plan. The two remember the same modes."""
        other = Marginal(self.joint, plan, self._start, self._allowance)
        other._memory = self._memory
        return other

    @functools.cached_property
    def laplace(self) -> "Marginal":
        """Without quadrature, which costs several times as much."""
        return self.with_plan(dataclasses.replace(self.plan, kind=Kind.ANNEALING))

    def remember(self, outer: Array, latent: Array, is_usable: Array) -> None:
        """On NumPy, start the searches near each row of `outer` from its row of `latent`."""
        if self._memory is not None:
            self._memory.add(outer, latent, is_usable)

    @property
    def share_of_work(self) -> float:
        """How much of its allowance a fit on NumPy has spent."""
        return 0.0 if self._allowance is None else self._allowance.share_spent

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """While modes are sought, values are exact, and end once the allowance is spent."""
        self._search_limit = 1.0
        yield
        self._search_limit, self._is_scouting = None, False

    def expect_scouts(self) -> None:
        # Far from the mass Newton's method is slow, and scouts must leave work for the mixture.
        self._search_limit = min(self._search_limit or 1, self.share_of_work + _SCOUTS_SHARE)
        self._is_scouting = self._memory is not None

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        if self._search_limit is not None and self.share_of_work > self._search_limit:
            # One pass of the search can take minutes, and NaN ends it at once.
            return np.nan * points[:, 0], np.nan * points
        return self.at_modes(functools.partial(self._evaluate, True), points, is_exact=True)

    def _values(self, points: Array) -> Array:
        # A search compares values one sd apart, and thousands of rough modes blur any comparison.
        is_exact = self._search_limit is not None or not self.plan.is_small
        return self.at_modes(functools.partial(self._evaluate, False), points, is_exact=is_exact)[0]

    def _hessian_products(self, point: Array, directions: Array, lanes: int) -> tuple[Array, ...]:
        xp, signs = namespace(point), np.sign(np.arange(len(directions) + 1), dtype=point.dtype)
        moves = xp.concatenate([directions[:1], directions]) * signs[:, None]

        def differentiate(last: _Differences) -> _Differences:
            offsets = last.next_steps[:, None] * moves
            values, gradients = self.values_and_grads(point + offsets)
            bends = abs(((gradients - gradients[0]) * offsets).sum(axis=1))
            bends = xp.maximum(bends, abs(values - values[0] - offsets @ gradients[0]))
            cuts = xp.maximum(finite_or(0.1 / xp.sqrt(bends), 0.0), 1e-3)
            is_short = (bends < 1) | ~xp.isfinite(values[0])
            shorter = last.next_steps * xp.where(is_short, 1, cuts)
            return _Differences(values, gradients, last.next_steps, shorter, last.num_tries + 1)

        # Directions are meant to be one sd long. One from a search that began far off is not.
        steps = xp.full(len(moves), 0.1 if self._is_single else 0.02, point.dtype)
        values, gradients, steps, *_ = while_loop(
            lambda last: (last.steps != last.next_steps).any() & (last.num_tries < _MAX_TRIES),
            differentiate,
            _Differences(steps, moves, 0 * steps, steps, xp.int32(0)),
        )
        return values, gradients, (gradients[1:] - gradients[:1]) / steps[1:, None]

    def search(self, outer: Array, start: Array, is_exact: bool = False) -> Mode:
        """The conditional modes, from the given starts."""
        tolerance = (1e-2 if self._is_single else 1e-4) if is_exact else _PROPOSAL_TOLERANCE
        if self.plan.kind is Kind.QUADRATURE:
            has_border = self.joint.split.num_border > 0
            tolerance = _PROPOSAL_TOLERANCE if has_border and is_exact else _ROUGH_TOLERANCE
        is_linear = self.plan.kind is Kind.GAUSSIAN
        return find_mode(self.joint, outer, start, tolerance, is_linear, self._is_scouting)

    def at_modes(
        self, function: Callable[..., T], outer: Array, *rows: Array, is_exact: bool = False
    ) -> T:
        """`function(outer, mode, *rows)` in chunks, with the modes from the best starts known."""
        xp, memory = namespace(outer), self._memory

        def of_chunk(outer: Array, *rows: Array) -> tuple[T, Array, Array]:
            cold = xp.broadcast_to(self._start, (len(outer), self._start.size))
            warm = cold if memory is None else memory.nearest(outer)
            mode = self.search(outer, warm, is_exact)
            if memory is not None and not self._is_scouting:
                _, _, mode = update_rows(
                    ~mode.found & (warm != cold).any(axis=1),
                    lambda state: (*state[:2], self.search(*state[:2], is_exact)),
                    (outer, cold, mode),
                )
            return function(outer, mode, *rows), mode.found, mode.point.latent

        # Halving a small batch keeps two cores busy.
        width = self.width if xp is not np else min(self.width, max(self._least, len(outer) // 2))
        results, found, latent = in_parallel(of_chunk, width, outer, *rows)
        if memory is not None:
            memory.add(outer, latent, found)
        return results

    def _evaluate(self, wants_gradient: bool, outer: Array, mode: Mode) -> tuple[Array, Array]:
        xp = namespace(outer)
        found = self.condition(outer, mode, wants_gradient)
        # Outside the support the density is zero; anywhere else a failure leaves it unknown.
        unknown = xp.where(mode.point.value == -np.inf, -np.inf, np.nan).astype(outer.dtype)
        is_known = mode.found
        if self._is_scouting:
            is_known = is_known & _is_resolved(self.joint, outer, mode)
        return xp.where(is_known, found.log_mass, unknown), found.gradient

    def condition(self, outer: Array, mode: Mode, wants_gradient: bool) -> Conditional:
        """The marginal, and the best centre for the latent parameters."""
        if self.plan.kind is Kind.QUADRATURE:
            return self._by_quadrature(outer, mode, wants_gradient)
        point, factor = mode.point, mode.factor
        step = factor.colour(mode.whitened[:, None])[:, 0]
        log_mass = point.value + 0.5 * (mode.whitened**2).sum(axis=1) - factor.log_determinant
        log_mass = log_mass + step.shape[1] * LOG_ROOT_2PI
        gradient = point.outer_gradient
        if wants_gradient:
            left, right = self.joint.inner_directions(factor, mode.widths)
            gradient = gradient + self._volume_gradient(outer, mode, step, [left], [right])
        return Conditional(mode, point.latent + step, log_mass, gradient)

    def _by_quadrature(self, outer: Array, mode: Mode, wants_gradient: bool) -> Conditional:
        xp, joint, factor, centre = namespace(outer), self.joint, mode.factor, mode.point.latent
        # One seed for all rows keeps the marginal smooth.
        seeds = xp.zeros(len(outer), np.uint32)
        table = rays.tabulate(joint, outer, centre, factor, seeds, self.plan.rule)
        # Where the polynomials fail, as they can far from the mass, they must not make a mode.
        log_mass = table.log_mass - 2 * xp.maximum(table.excess_error, 0)
        if not joint.split.num_border and not wants_gradient:
            return Conditional(mode, centre, log_mass, mode.point.outer_gradient)
        gradient, pull = rays.log_mass_gradients(joint, outer, table)
        if not joint.split.num_border:
            return Conditional(mode, centre, log_mass, gradient)
        # With the blocks integrated out the border has another mode, one Newton step away.
        whitened = pull[:, None] @ factor.corner.mT
        step = factor.colour_border(whitened)[:, 0]
        log_mass = log_mass + 0.5 * (whitened**2).sum(axis=(1, 2))
        log_mass = log_mass - factor.border_log_determinant + pull.shape[1] * LOG_ROOT_2PI
        if wants_gradient:
            gradient = gradient + self._volume_gradient(outer, mode, step, [], [])
        return Conditional(mode, centre + step, log_mass, gradient)

    def _volume_gradient(
        self, outer: Array, mode: Mode, step: Array, left: list[Array], right: list[Array]
    ) -> Array:
        """The gradient of minus half the log determinant, and of the gain from the last `step`."""
        by_outer, by_latent = self._volume_slopes(outer, mode, left, right)
        # The mode moves with the outer parameters, and the determinant with the mode.
        drift = step[:, None]
        if self.plan.kind is not Kind.GAUSSIAN:
            drift = drift + mode.factor.solve(by_latent[:, None])
        return by_outer + self.joint.products(outer, mode.point.latent[:, None], drift)[0][:, 0]

    def offset_of_mean(self, outer: Array, mode: Mode) -> Array:
        """From where the search ended to the conditional mean, to first order in the skew."""
        left, right = self.joint.inner_directions(mode.factor, mode.widths)
        slopes = mode.point.gradient + self._volume_slopes(outer, mode, [left], [right])[1]
        return mode.factor.solve(slopes[:, None])[:, 0]

    def _volume_slopes(
        self, outer: Array, mode: Mode, left: list[Array], right: list[Array]
    ) -> tuple[Array, Array]:
        """The outer and the latent derivatives of minus half the log determinant.

        The trace that they need is a sum of third derivatives, along `left` and `right` for the
        blocks and along the factor's columns for the border. Differences of Hessian products
        give them, so a density needs only two derivatives and no further program is compiled.
        """
        xp, joint, factor = namespace(outer), self.joint, mode.factor
        centre, size = mode.point.latent[:, None], joint.split.num_border
        if size:
            identity = xp.broadcast_to(xp.eye(size, dtype=outer.dtype), (len(outer), size, size))
            columns = factor.colour_border(identity)
            left, right = [*left, columns], [*right, columns]
        along, offsets = (finite_or(xp.concatenate(part, axis=1), 0.0) for part in (left, right))
        is_linear = self.plan.kind is Kind.GAUSSIAN
        length = 1.0 if is_linear else 0.05 if self._is_single else 1e-4
        ahead = joint.products(outer, centre + length * offsets, along)
        here = joint.products(outer, centre, along.sum(axis=1, keepdims=True))
        by_outer, by_latent = (
            (moved.sum(axis=1) - fixed[:, 0]) * (0.5 / length)
            for moved, fixed in zip(ahead, here, strict=True)
        )
        return by_outer, by_latent


def _is_resolved(joint: Joint, outer: Array, mode: Mode) -> Array:
    """Whether the Hessian's factor has digits left, and the log density falls about as it says.

    Far out, as where a gamma's shape is 10²⁰, terms cancel and their rounding makes false modes.
    """
    xp, (rows, size) = namespace(outer), mode.whitened.shape
    direction = noise.normals(xp.zeros(rows, np.uint32), size, outer.dtype)
    draw, eps = mode.factor.colour(direction[:, None]), np.finfo(outer.dtype).eps
    # Entries that are tied this closely, as by a correlation near 1, cancel in the factorisation.
    has_digits = eps * ((draw[:, 0] / mode.widths) ** 2).max(axis=1) < _MAX_PIVOT_ERROR
    step = 0.5 * draw / xp.linalg.norm(direction[0])
    ends = finite_or(mode.point.latent[:, None] + xp.concatenate([step, -step], axis=1), 0.0)
    # Terms without a latent parameter show their rounding only if the outer ones move too.
    factors = 1 + _NUDGES.astype(outer.dtype) * eps
    nudged = xp.concatenate([factor * outer for factor in factors])
    values = joint.gradients(nudged, xp.concatenate([ends] * len(factors)))[0]
    drops = mode.point.value - values.mean(axis=1).reshape(len(factors), rows)
    # A Gaussian's is an eighth. An edge or a kink makes it steeper.
    falls = ((drops > _LEAST_DROP) & (drops < _MOST_DROP)) | (drops == np.inf)
    return has_digits & falls.all(axis=0)
