"""A model's density with its discrete variables summed out, and their draws given the rest."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._checks import inside_transformation
from iterlap_jax._model.discrete.combinations import (
    MAX_COMBINATIONS,
    MAX_TERMS,
    Range,
    best_plan,
    numbered,
)
from iterlap_jax._model.discrete.imputation import draw_integers
from iterlap_jax._model.discrete.table import (
    Table,
    Values,
    draw_from,
    likeliest_of,
    log_sum,
    precomputed,
    tabulate,
)
from iterlap_jax._model.program import Program, trace
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import broadcasting
from iterlap_jax._numerics.hardware import has_float64
from iterlap_jax._numerics.sobol import derive
from iterlap_jax._unstable.links import FIRST, FIXED, VARYING, Links
from iterlap_jax._unstable.terms import for_enumeration, summands

_FEW_COMBINATIONS = 16


class Conditional(NamedTuple):
    """A model at a position and at values of its discrete variables. All are by variable."""

    densities: Values  # Pointwise, as logs.
    checks: dict[str, list[Array]]  # Flags that must all hold.
    limits: Values  # The least and the greatest value of a discrete one.


class _Trace(NamedTuple):
    program: Program
    jaxpr: Any


class TooManyError(ValueError):
    """The sum would take too long.

    Attributes:
        has_small_factors: Whether each density is within the limits alone, if each of its entries
            reads only one entry of any variable.
        parents: For each variable, the discrete ones that its density reads.
    """

    has_small_factors: bool
    parents: dict[str, list[str]]


class Summation:
    """Traces `model(position, values)` for these shapes and types.

    A variable that nothing else reads, such as a missing count, sums to one if it is among the
    `normalised`. It is left out of the sum, so its support need not be finite.

    Attributes:
        ranges: Of the variables that are summed over.
        unread: The variables that are left out of the sum.

    Raises:
        ValueError: Naming the variables that cannot be summed out.
    """

    @broadcasting
    def __init__(
        self,
        model: Callable[[Values, Values], Conditional],
        position: Values,
        discrete: Values,
        normalised: list[str],
    ) -> None:
        self._position, self._types = position, discrete
        self._dtype = jax.tree.leaves(position)[0].dtype
        self._model = trace(functools.partial(self._pointwise, model), position, discrete)
        whole = self._traced(lambda found, _: found)
        self._readers = {name: self._reading(whole, name) for name in discrete}

        self.unread: list[str] = []
        for name in reversed(discrete):  # Children come first.
            if name in normalised and self._is_unread(name):
                self.unread.append(name)
        links = self._links(whole, {}, FIXED)
        results = zip(links.labels, links.values, strict=True)
        limits = whole.program.code.output_structure.unflatten(results).limits
        self.ranges: dict[str, Range] = {}
        for name in [name for name in discrete if name not in self.unread]:
            self.ranges[name] = self._range_of(name, *zip(*limits[name], strict=True))
        self._terms = self._traced(self._summed_terms)
        self._plan = best_plan(self.ranges, functools.partial(self._links, self._terms))
        self._check_size()
        self._table = trace(functools.partial(self._tabulate, {}), position)
        if has_float64() and not inside_transformation(self._table):
            self._table = precomputed(self._table, position)

    def _pointwise(self, model: Any, position: Values, values: Values) -> Conditional:
        """With each density as a list of summands, and limits for each entry."""
        closed, types = jax.make_jaxpr(model, return_shape=True)(position, values)
        results = summands(closed, jax.tree.leaves((position, values)))
        found, parts = (jax.tree.unflatten(jax.tree.structure(types), own) for own in results)
        limits = {
            name: [jnp.broadcast_to(x.astype(self._dtype), values[name].shape) for x in pair]
            for name, pair in found.limits.items()
        }
        return found._replace(densities=parts.densities, limits=limits)

    def _traced(self, select: Callable[[Conditional, Values], Any]) -> _Trace:
        """Only what `select(results, discrete values)` needs."""
        inputs = self._position, self._types
        program = trace(lambda at, values: select(self._model(at, values), values), *inputs)
        return _Trace(program, jax.make_jaxpr(program)(*inputs))

    def _links(self, traced: _Trace, labels: Values, others: int = VARYING) -> Links:
        every = dict.fromkeys(self._position, VARYING), dict.fromkeys(self._types, others) | labels
        return Links(traced.jaxpr, jax.tree.leaves(every))

    def _reading(self, traced: _Trace, name: str) -> Conditional:
        """For each result, whether it depends on this variable."""
        flags = [bool((own >= FIRST).any()) for own in self._links(traced, {name: FIRST}).labels]
        return traced.program.code.output_structure.unflatten(flags)

    def _is_unread(self, name: str) -> bool:
        reads, shape = self._readers[name], self._types[name].shape
        others = set(reads.densities) - {name, *self.unread}
        if any(any(reads.densities[x]) or any(reads.checks.get(x, ())) for x in others):
            return False
        # Its entries must be independent, each with a term of its own.
        labels = numbered({name: shape})
        links = self._links(self._traced(lambda found, _: found.densities[name]), labels)
        is_own = [np.array_equal(own.ravel(), labels[name].ravel()) for own in links.labels]
        return is_own == [True] and not links.pairs.size

    def _range_of(self, name: str, labels: Any, computers: Any) -> Range:
        """From what `Links` knows of its two limits, when no discrete variable is watched."""
        parents = [other for other in self._types if any(self._readers[other].limits[name])]
        limits = None
        if not any(own.any() for own in labels) and len(parents) < 2:
            limits = self._widest(name, *parents) if parents else [x() for x in computers]
        if limits is None:
            raise ValueError(
                f"cannot sum out {name!r}: its least or greatest value depends on a continuous "
                "variable, on traced data or on several discrete values. Give it fixed limits, and "
                "rule the rest out with a log density of -inf"
            )
        low, high = np.ceil(np.asarray(limits[0], float)), np.floor(np.asarray(limits[1], float))
        if not np.isfinite(high - low).all():
            raise ValueError(
                f"cannot sum out {name!r}: it is discrete and other variables depend on it, but it "
                "has no finite range of values that is known. Truncate it, make it categorical or "
                "continuous, or sum it out by hand"
            )
        return Range(low.astype(self._types[name].dtype), np.maximum(high - low + 1, 1))

    def _widest(self, name: str, parent: str) -> list[np.ndarray] | None:
        """Its limits over all values of a parent. None if one reads several of its entries."""
        traced, own = self._traced(lambda found, _: found.limits[name]), self.ranges[parent]
        if self._links(traced, numbered({parent: own.low.shape})).pairs.size:
            return None
        steps = np.arange(min(own.width.max(), MAX_COMBINATIONS)).reshape(-1, *[1] * own.low.ndim)
        values = (own.low + steps % own.width).astype(own.low.dtype)
        position, others = _zeros(self._position), _zeros(self._types)
        with jax.ensure_compile_time_eval():
            at_each = jax.vmap(lambda value: traced.program(position, others | {parent: value}))
            low, high = jax.device_get(jax.jit(at_each)(values))
        return [low.min(axis=0), high.max(axis=0)]

    def _summed_terms(self, found: Conditional, values: Values) -> list[Array]:
        terms = [x for name, own in found.densities.items() if name not in self.unread for x in own]
        for name, flags in found.checks.items():
            for at, flag in enumerate(flags):
                if not any(self._readers[other].checks[name][at] for other in self.unread):
                    terms.append(jnp.where(flag, 0, -np.inf))
        for name in self.ranges:
            # Where a parent moves them, the range is wider than the limits.
            if any(any(reads.limits[name]) for reads in self._readers.values()):
                low, high = found.limits[name]
                terms.append(jnp.where((low <= values[name]) & (values[name] <= high), 0, -np.inf))
        return [term.astype(self._dtype) for term in terms]

    def _check_size(self) -> None:
        summed = list(self.ranges)
        read = self._links(self._terms, dict.fromkeys(summed, FIRST)).labels
        log_count = self._plan.log_combinations
        size = sum(own.size for own in read if (own >= FIRST).any())
        if _is_within_limits(log_count, size):
            return
        shown = f"{math.exp(log_count):,.0f}" if log_count < 25 else f"10^{log_count / 2.3026:.0f}"
        error = TooManyError(
            f"cannot sum out {', '.join(map(repr, summed))}: that needs {shown} combinations of "
            f"values, for {size:,} terms each. The limits are {MAX_COMBINATIONS:,} combinations "
            f"and {MAX_TERMS:,} terms in all. Entries that meet in one term, as in a Markov chain "
            "or a choice of predictors, count together. Narrow the ranges, sum by hand, or use a "
            "continuous prior, such as a horseshoe"
        )
        error.parents = {
            name: [other for other in summed if any(self._readers[other].densities[name])]
            for name in self._model.code.outputs.densities
        }
        error.has_small_factors = all(
            _is_within_limits(
                sum(math.log(self.ranges[other].width.max()) for other in own),
                sum(x.size for x in self._model.code.outputs.densities[name]),
            )
            for name, own in error.parents.items()
            if own
        )
        raise error

    def _tabulate(self, held: Values, position: Values) -> Table:
        by_cases = not held and self._plan.log_combinations > math.log(_FEW_COMBINATIONS)

        def terms_at(values: Values) -> list[Array]:
            continuous, discrete = map(
                jax.tree.leaves, (position, _zeros(self._types) | values | held)
            )
            return for_enumeration(self._terms.jaxpr, continuous, discrete, by_cases)

        return tabulate(self._plan, terms_at, self._dtype)

    @property
    def extremes(self) -> list[Values]:
        """The least and the greatest values that are summed over."""
        least = {name: own.low for name, own in self.ranges.items()}
        greatest = {x: (low + n - 1).astype(low.dtype) for x, (low, n) in self.ranges.items()}
        return [_zeros(self._types) | values for values in (least, greatest)]

    @broadcasting
    def log_density(self, position: Values) -> Array:
        """Of the continuous variables."""
        return log_sum(self._table(position).shared)

    @broadcasting
    def given(self, held: Values, position: Values) -> Array:
        """The same up to a constant, where some discrete variables are not summed but `held`."""
        return log_sum(self._tabulate(held, position).shared)

    @broadcasting
    def cases(self, position: Values) -> list[tuple[Values, Array]]:
        """Give a few values of the discrete variables by which to check the sum, with offsets.

        The joint log density at the likeliest values, plus their offset, equals `log_density`. At
        the others it is no greater.
        """
        likeliest, log_share = likeliest_of(self._plan, self._table(position))
        others = [(values, jnp.zeros_like(log_share)) for values in self.extremes]
        return [(_zeros(self._types) | likeliest, -log_share), *others]

    @broadcasting
    def log_density_by_cases(self, position: Values) -> Array:
        """Compute `log_density` from the model's own terms at the `cases`, for an oracle."""
        totals = []
        for values, offset in self.cases(position):
            densities = self._model(position, values).densities
            terms = [x for name, own in densities.items() if name not in self.unread for x in own]
            totals.append(sum(map(jnp.sum, terms), offset))
        return jnp.nanmax(jnp.stack(totals))

    @broadcasting
    def draw(self, position: Values) -> Values:
        """The discrete variables, given one draw of the continuous ones.

        That draw's last digits are the seed. So whatever is computed from it, at any time, has the
        same discrete values.
        """
        seed = _seed_of(position)
        values = _zeros(self._types) | draw_from(self._plan, self._table(position), seed)
        for number, name in enumerate(reversed(self.unread), 2):
            values[name] = self._impute(name, position, values, derive(seed, number))
        return values

    def _impute(self, name: str, position: Values, values: Values, seed: Array) -> Array:
        density = self._traced(lambda found, _: found.densities[name][0]).program
        low, high = self._model(position, values).limits[name]

        def log_pmf(own: Array) -> Array:
            term = density(position, values | {name: own.astype(self._types[name].dtype)})
            return term.reshape(own.shape).astype(self._dtype)

        return draw_integers(log_pmf, low, high, seed).astype(self._types[name].dtype)


def _is_within_limits(log_count: float, size: int) -> bool:
    return log_count <= math.log(min(MAX_COMBINATIONS, MAX_TERMS / max(size, 1))) + 1e-9


def _zeros(types: Values) -> Values:
    return {name: np.zeros(kind.shape, kind.dtype) for name, kind in types.items()}


def _seed_of(position: Values) -> Array:
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(position)])
    words = lax.bitcast_convert_type(lax.stop_gradient(flat), np.uint32)
    if words.ndim == 2:
        # The last bits of a float64 can differ between machines.
        words = derive(words[:, 1], words[:, 0] >> 12)
    return derive(noise.words(jnp.uint32(0), len(flat)), words).sum(dtype=np.uint32)
