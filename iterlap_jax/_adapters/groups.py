"""From merged traces of a model to the programs that its members are fitted and presented by."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._adapters.family import Reference
from iterlap_jax._model.audit import audited
from iterlap_jax._model.density import flat_log_density
from iterlap_jax._model.program import Program, trace, types_of
from iterlap_jax._model.ragged import Merged
from iterlap_jax._model.space import Space
from iterlap_jax._model.stack import Stack, for_each
from iterlap_jax._results.roster import Frozen, Roster, RosterSpace, Shapes, group_space, on_members
from iterlap_jax._running.tiers import Group


class _Programs:
    """Functions of one member's rows of the group's arrays."""

    def __init__(self, merged: Merged, like: Space) -> None:
        self.merged, self._like, self._slots = merged, like, merged.template.outputs
        self._layout, self._rows = like.layout, types_of([array[0] for array in merged.arrays])
        self.num_moving = sum(map(self._moves, self._slots.constraints or ()))

    def _moves(self, slots: Any) -> bool:
        """Whether some results depend on the position."""
        template = self.merged.template
        position = template.inputs[: len(self._layout.names)]
        return not template.sources(jax.tree.leaves(slots)).isdisjoint(position)

    def _part(self, slots: Any, position: Any, arrays: list[Any]) -> Any:
        return jax.tree.map(jnp.asarray, self.merged.compute(slots, position, arrays))

    def _constraints_at(self, point: Any, arrays: list[Any]) -> Any:
        if self._slots.constraints is None:
            return self._like.constraints
        position = jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), self._layout.types)
        constraints = self._part(self._slots.constraints, position, arrays)
        # Each pass settles the support of at least one more site.
        for _ in range(self.num_moving):
            position = Space(constraints, self._layout).constrain(point)[0]
            constraints = self._part(self._slots.constraints, position, arrays)
        return constraints

    def density(self) -> Program:
        """Of a point."""

        def at(point: Array, arrays: list[Any]) -> Array:
            space = Space(self._constraints_at(point, arrays), self._layout)
            return flat_log_density(
                lambda x: self._part(self._slots.log_joint, x, arrays), space, point
            )

        origin, arrays = self._layout.origin, self.merged.arrays
        return audited(at, origin, dict, arrays, checks_integers=False).guarded

    def fixed_constraints(self) -> Any:
        """Of each member, if none is moving."""
        if self._slots.constraints is None:
            return for_each(self._like.constraints, len(self.merged.rows))
        slots = self._slots.constraints
        if all(self.merged.given(slot) is not None for slot in jax.tree.leaves(slots)):
            return jax.tree.map(self.merged.given, slots)
        program = trace(functools.partial(self._constraints_at, self._layout.origin), self._rows)
        return on_members(Program.__call__, program, self.merged.arrays, program.code.size)

    def frozen(self, shared: list[str], computes_supports: bool) -> Frozen:
        """`shared` names the deterministic sites that have one shape."""
        slots, supports = self._slots, None

        def of_position(wanted: Any) -> Program:
            return trace(functools.partial(self._part, wanted), self._layout.types, self._rows)

        if computes_supports:
            at_point = trace(self._constraints_at, self._layout.origin, self._rows)
            supports = at_point, of_position(slots.constraints)
        observed = {name: slot for name, slot in slots.observed.items() if not self._moves(slot)}
        # Members of equal lengths share their types.
        types = self.merged.types
        _, firsts, kinds = np.unique(list(map(id, types)), return_index=True, return_inverse=True)
        shapes = [
            Shapes(own.derived, own.terms, own.observed, own.constants)
            for own in map(types.__getitem__, firsts)
        ]
        return Frozen(
            *(self.merged.arrays, shapes, kinds, supports, of_position(slots.derived)),
            of_position({name: slots.derived[name] for name in shared}),
            of_position(slots.terms),
            trace(functools.partial(self._part, (observed, slots.constants), ()), self._rows),
        )


def prepare_groups(
    merged: list[Merged], reference: Reference, size: int
) -> tuple[list[Group], Space]:
    """What the tiers fit, and the space of a batch of `size` members."""
    like = reference.inputs.space
    layout, programs = like.layout, [_Programs(one, like) for one in merged]
    fixed = [
        None if any(x.num_moving for x in programs) else one.fixed_constraints() for one in programs
    ]
    kinds = {
        (jax.tree.structure(x), *(leaf.shape[1:] for leaf in jax.tree.leaves(x))) for x in fixed
    }
    fixed = fixed if len(kinds) == 1 else [None] * len(fixed)
    if reference.record is None:
        pairs = zip(programs, fixed, strict=True)
        stacks = [Stack(one.density(), one.merged.arrays, Space(own, layout)) for one, own in pairs]
        return [Group(x, one.rows) for x, one in zip(stacks, merged, strict=True)], for_each(
            like, size
        )

    every = [one.template.types.derived for one in merged]
    every += {id(types): types.derived for one in merged for types in one.types}.values()
    shapes = [jax.tree.map(np.shape, derived) for derived in every]
    shared = [
        name for name, shape in shapes[0].items() if all(x.get(name) == shape for x in shapes)
    ]
    frozen, groups = [one.frozen(shared, fixed[0] is None) for one in programs], []
    places = np.zeros((size, 2), np.int32)
    for number, (one, own, constraints) in enumerate(zip(programs, frozen, fixed, strict=True)):
        rows = one.merged.rows
        places[rows] = np.stack([np.full(len(rows), number), np.arange(len(rows))], axis=1)
        space = group_space(
            layout, constraints, for_each(own.supports, len(rows)), None, own.arrays
        )
        groups.append(Group(Stack(one.density(), own.arrays, space), rows))
    order = np.cumsum([0, *(len(one.rows) for one in merged)])[places[:, 0]] + places[:, 1]
    constraints = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *fixed)
    roster = Roster(frozen, places, reference.record)
    return groups, RosterSpace(constraints, layout, None, np.arange(size, dtype=np.int32), roster)
