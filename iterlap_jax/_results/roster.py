"""The members of `fit_each` by group, and the space of their batch."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import inside_transformation, is_traced
from iterlap_jax._model.constraints import Shape
from iterlap_jax._model.layout import Layout, named_leaves
from iterlap_jax._model.mapped import giving_no_numpyro
from iterlap_jax._model.model_space import ComputedSpace, ModelSpace
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space, free_space
from iterlap_jax._numerics.compiling import on_rows
from iterlap_jax._results.record import Record

_ENTRIES_AT_ONCE, _MOST_AT_ONCE = 2**20, 64


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The shapes and types that one member's results have without padding."""

    derived: dict[str, Any]
    terms: dict[str, Any]
    observed: dict[str, Any]
    constants: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Frozen:
    """One group. The last argument of each program is a member's rows of `arrays`."""

    arrays: list[Any]
    shapes: list[Shapes]
    kinds: np.ndarray  # For each member, an index into them.
    supports: Any  # The two programs of a `ComputedSpace`, or None.
    derive: Program
    derive_shared: Program  # Only the sites whose shapes all members share.
    terms: Program
    data: Program  # Gives the observed values and the constants, without a position.


@dataclasses.dataclass(frozen=True, eq=False)
class Roster:
    """`places[member]` holds its group and its row there. One with bad data has another's."""

    groups: list[Frozen]
    places: np.ndarray
    record: Record

    def __deepcopy__(self, _: Any) -> "Roster":
        return self


def group_space(
    layout: Layout, constraints: Any, supports: Any, derive: Program | None, arrays: list[Any]
) -> ModelSpace:
    """That of one member, with its `arrays`. It has fixed `constraints`, or else `supports`."""
    derive = derive if derive is not None and derive.code.outputs else None
    if supports is None:
        return ModelSpace(constraints, layout, derive)
    return ComputedSpace(None, layout, derive, *(program.given(arrays) for program in supports))


def on_members(function: Callable[[Any, Any], Any], fixed: Any, rows: Any, entries: int) -> Any:
    """`function(fixed, row)` for NumPy rows, each of which makes so many `entries`."""
    width = min(_MOST_AT_ONCE, max(1, _ENTRIES_AT_ONCE // max(1, entries)))
    return on_rows(_each, (jax.tree_util.Partial(function), fixed), rows, width)


def _each(fixed: Any, rows: Any) -> Any:
    return jax.vmap(fixed[0], (None, 0))(fixed[1], rows)


def _present(fixed: Any, row: Any) -> Any:
    (like, supports, derive), (constraints, arrays, points) = fixed, row
    space = group_space(like.layout, constraints, supports, derive.given(arrays), arrays)
    return space.present(points)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RosterSpace(ModelSpace):
    """Its leaves have the batch's axes. `constraints` is None if they depend on the position.

    Draws of the batch hold the deterministic sites that have one shape in all members.
    """

    index: Any  # Into the roster.
    roster: Roster = dataclasses.field(metadata={"static": True})

    @property
    def _derived(self) -> dict[str, Any]:
        return self.roster.groups[0].derive_shared.code.outputs

    @property
    def is_constrained(self) -> bool:
        return self.constraints is None or super().is_constrained

    @property
    def deterministic(self) -> tuple[str, ...]:
        return tuple(self.roster.groups[0].derive.code.outputs)

    @property
    def shapes(self) -> dict[str, Shape]:
        return {
            name: x.shape for name, x in named_leaves(self.layout.types | self._derived).items()
        }

    def showing(self, names: Collection[str]) -> ModelSpace:
        return self

    def _within(self, method: str, argument: Any) -> Any:
        """A method of this one member's space, with only the shared deterministic sites."""

        def call(group: Frozen, arrays: list[Any]) -> Any:
            derive = group.derive_shared.given(arrays)
            space = group_space(self.layout, self.constraints, group.supports, derive, arrays)
            return getattr(space, method)(argument)

        if not is_traced(self.index):
            return call(*self._own()[:2])
        number, row = jnp.asarray(self.roster.places)[self.index]
        branches = [
            lambda x=x: call(x, [jnp.asarray(a)[row] for a in x.arrays]) for x in self.roster.groups
        ]
        return jax.lax.switch(number, branches)

    def _own(self) -> tuple[Frozen, list[Any], Any]:
        number, row = self.roster.places[int(self.index)]
        group = self.roster.groups[number]
        return group, [array[row] for array in group.arrays], group.shapes[group.kinds[row]]

    def constrain(self, point: Array) -> tuple[Any, Array]:
        return super().constrain(point) if self.constraints else self._within("constrain", point)

    def constrain_rows(self, points: Array) -> list[Array]:
        return (
            super().constrain_rows(points)
            if self.constraints
            else self._within("constrain_rows", points)
        )

    def free_leaves(self, leaves: list[Array]) -> list[Array]:
        return (
            super().free_leaves(leaves) if self.constraints else self._within("free_leaves", leaves)
        )

    def complete(self, leaves: list[Array]) -> Any:
        return self._within("complete", leaves) if self._derived else super().complete(leaves)

    def draws_by(self, sample: Callable[[Space], Any], key: Array) -> Any:
        if self.constraints and not self._derived:
            return sample(Space(self.constraints, self.layout))
        if inside_transformation(self, key) or np.ndim(self.index) != 1 or not len(self.index):
            return sample(self)
        # Group by group, no data are compiled into a program.
        points, known = np.asarray(sample(free_space(self.layout.origin))), jax.device_get(self)  # type: ignore[arg-type]
        numbers, rows = self.roster.places[known.index].T
        entries, parts = points[0].size + points.shape[1] * self._width_of_derived, []
        for number in np.unique(numbers):
            group, own = self.roster.groups[number], numbers == number
            constraints = jax.tree.map(lambda leaf, at=own: leaf[at], known.constraints)
            members = constraints, [array[rows[own]] for array in group.arrays], points[own]
            fixed = Space(None, self.layout), group.supports, group.derive_shared
            parts.append(on_members(_present, fixed, members, entries))
        order = np.argsort(np.argsort(numbers, stable=True))
        return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts))

    @property
    def _width_of_derived(self) -> int:
        return self.roster.groups[0].derive_shared.code.size

    def of_member(self) -> Space:
        group, arrays, types = self._own()
        derive = _of_member(group.derive, arrays, types.derived)
        return group_space(self.layout, self.constraints, group.supports, derive, arrays)

    def without_members(self) -> "RosterSpace":
        """Blank all data, for members whose own were bad, and who have the rows of another."""
        group = self.roster.groups[0]
        blank = Frozen(
            [np.zeros_like(array[:1]) for array in group.arrays],
            [group.shapes[group.kinds[0]]],
            np.zeros(1, int),
            *jax.tree.map(np.zeros_like, (group.supports, group.derive, group.derive_shared)),
            *jax.tree.map(np.zeros_like, (group.terms, group.data)),
        )
        roster = Roster([blank], np.zeros((1, 2), np.int32), self.roster.record)
        blanked = jax.tree.map(np.zeros_like, self)
        return dataclasses.replace(blanked, roster=roster)

    def record_of_member(self) -> Record:
        (group, arrays, types), record = self._own(), self.roster.record
        observed, constants = _cropped(group.data.call_compiled(arrays), types)
        terms = _of_member(group.terms, arrays, types.terms)
        return dataclasses.replace(
            record,
            observed=observed,
            constants=record.constants | constants,
            terms=terms,
        )

    def observed_totals(self) -> Any:
        if not all(group.data.code.outputs[0] for group in self.roster.groups):
            return None
        by_group = list(map(_totals, self.roster.groups))
        return np.array(
            [by_group[number][row] for number, row in self.roster.places[np.asarray(self.index)]]
        )

    def storable(self) -> Space:
        if self.constraints:
            return super().storable()
        groups = [
            dataclasses.replace(
                group, supports=tuple(giving_no_numpyro(x, self.layout) for x in group.supports)
            )
            for group in self.roster.groups
        ]
        return dataclasses.replace(self, roster=dataclasses.replace(self.roster, groups=groups))


def _of_member(program: Program, arrays: list[Any], types: dict[str, Any]) -> Program:
    # A saved program may lack some results.
    return program.given(arrays, {name: types[name] for name in program.code.outputs})


def _cropped(data: tuple[dict[str, Any], ...], types: Any) -> list[dict[str, np.ndarray]]:
    return [
        {
            name: np.array(np.asarray(x)[(*map(slice, kinds[name].shape),)])
            for name, x in part.items()
        }
        for part, kinds in zip(data, (types.observed, types.constants), strict=True)
    ]


def _totals(group: Frozen) -> list[Any]:
    data = on_members(Program.__call__, group.data, group.arrays, group.data.code.size)
    totals = []
    for row, kind in enumerate(group.kinds):
        types = group.shapes[kind]
        observed = _cropped(jax.tree.map(lambda leaf, at=row: leaf[at], data), types)[0]
        values = np.concatenate(list(map(np.ravel, observed.values())), dtype=float)
        totals.append([values.size, abs(values).sum(), values @ values])
    return totals
