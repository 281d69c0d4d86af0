"""What a file or a pickle must not hold: other members of a batch, and on request the data."""

import dataclasses
from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.status import Status
from iterlap_jax._model.model_space import ModelSpace
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.space import Space
from iterlap_jax._results.by_member import ByMember, Table
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.record import NO_RECORD, Record
from iterlap_jax._results.roster import Frozen, Roster, RosterSpace, Shapes

# A number with more digits than this was likely computed from the data, and not typed.
_TYPED_DIGITS = 3
# These come from the formulas of common densities.
_PI_AND_ROOTS = np.array([2, np.pi, 2 * np.pi, np.pi / 2]) ** np.array([[1], [0.5], [-0.5]])
_MATHEMATICAL = np.concatenate([_PI_AND_ROOTS, abs(np.log(_PI_AND_ROOTS))])


def own_members(fit: Any) -> Any:
    """Return a `Fit` that holds nothing of the members that indexing has left out."""
    if not fit.status.ndim:
        return fit._as_single()
    changes = {"_membership": fit._membership.of(np.asarray(fit.batch_index))}
    if isinstance(fit._source, ByMember):
        changes["_source"] = _own_table(fit._source)
    if isinstance(fit._space, RosterSpace):
        has_data = np.asarray(fit.status) != Status.BAD_DATA
        changes["_space"] = _own_roster(jax.device_get(fit._space), has_data)
    return dataclasses.replace(fit, **changes)


def _own_table(source: ByMember) -> ByMember:
    places = np.array(source.places)
    used, places[places >= 0] = np.unique(places[places >= 0], return_inverse=True)
    if len(used) == len(source.table.members):
        return source
    return ByMember(source.usual, places, Table(tuple(source.table.members[at] for at in used)))


def _own_roster(space: RosterSpace, has_data: np.ndarray) -> Space:
    """A member with bad data has the row of another, which it must not keep in the file."""
    roster = space.roster
    used = np.unique(roster.places[space.index[has_data]], axis=0)
    if len(used) == sum(len(group.kinds) for group in roster.groups):
        return space
    if not len(used):
        return space.without_members()
    groups: list[Frozen] = []
    renumbered: dict[tuple[int, ...], tuple[int, int]] = {}
    for number in np.unique(used[:, 0]):
        rows = used[used[:, 0] == number, 1]
        renumbered |= {(number, row): (len(groups), at) for at, row in enumerate(rows)}
        groups.append(_some_rows(roster.groups[number], rows))
    old = roster.places[space.index.ravel()]
    places = np.array([renumbered.get(tuple(place), (0, 0)) for place in old], np.int32)

    def own(leaf: np.ndarray) -> np.ndarray:
        kept = leaf.copy()
        kept[~has_data] = leaf[has_data][0]
        return kept

    return dataclasses.replace(
        space,
        constraints=jax.tree.map(own, space.constraints),
        index=np.arange(len(places), dtype=np.int32).reshape(space.index.shape),
        roster=Roster(groups, places, roster.record),
    )


def _some_rows(group: Frozen, rows: np.ndarray) -> Frozen:
    used, kinds = np.unique(group.kinds[rows], return_inverse=True)
    arrays = [array[rows] for array in group.arrays]
    shapes = [group.shapes[kind] for kind in used]
    return dataclasses.replace(group, arrays=arrays, shapes=shapes, kinds=kinds)


def without_data(fit: Any) -> tuple[Any, list[str]]:
    """Return a `Fit` without its model's data and all that reads them, and what went in words."""
    record = fit._record or NO_RECORD
    space = jax.device_get(fit._space)
    data = [np.ravel(x) for x in (*record.observed.values(), *record.constants.values())]
    values = np.concatenate([[], *(x for x in data if x.dtype.kind in "biuf")])
    names = [*record.observed, *record.constants]
    likelihoods = _outputs(record.terms)
    sites = list(getattr(space, "deterministic", ()))

    if isinstance(space, RosterSpace):
        group = space.roster.groups[0]
        names += [name for part in group.data.code.outputs for name in part]
        likelihoods = _outputs(group.terms)
        space = _roster_without_data(space)
    elif isinstance(space, ModelSpace) and space.derive is not None:
        # Under `vmap` a fit keeps no record by which to tell its data.
        derive = None if fit.status.ndim else _free_of_data(space.derive, values, sites)
        space = dataclasses.replace(space, derive=derive)
    priors = [name for name in _outputs(record.terms) if name in record.unobserved]
    terms = record.terms and _free_of_data(record.terms, values, priors)
    kept = _stripped(record, terms, space)
    if isinstance(space, RosterSpace):
        space = dataclasses.replace(space, roster=dataclasses.replace(space.roster, record=kept))

    gone = {
        "the data": list(dict.fromkeys(names)),
        "the sites": [x for x in sites if x not in getattr(space, "deterministic", ())],
        "the pointwise log density of": [x for x in likelihoods if x not in _outputs(terms)],
        "the labels of": [dim for dim in record.coords if dim not in kept.coords],
    }
    # What a model has raised may quote the data.
    membership = Membership(fit._membership.labels)
    fit = dataclasses.replace(
        fit, _space=space, _record=fit._record and kept, _membership=membership
    )
    return fit, [f"{kind} {', '.join(own)}" for kind, own in gone.items() if own]


def _outputs(program: Program | None) -> list[str]:
    return [] if program is None else list(program.code.outputs)


def _stripped(record: Record, terms: Program | None, space: Space) -> Record:
    """Keep only the labels of what is drawn: those of rows may name people."""
    dims = {name: own for name, own in record.dims.items() if name in space.shapes}
    used = {dim for own in dims.values() for dim in own}
    return dataclasses.replace(
        record,
        dims=dims,
        coords={dim: labels for dim, labels in record.coords.items() if dim in used},
        observed={},
        constants={},
        terms=terms,
    )


def _select(program: Program, names: list[str]) -> Program:
    def selected(*inputs: Any) -> dict[str, Any]:
        found = program(*inputs)
        return {name: found[name] for name in names}

    return trace(selected, *program.code.inputs)


def _free_of_data(program: Program, values: np.ndarray, names: list[str]) -> Program | None:
    """Keep those of the outputs that read no array, and no number that may come from the data."""
    program = jax.device_get(program)
    kept = [name for name in names if _reads_no_data(_select(program, [name]), values)]
    return _select(program, kept) if kept else None


def _reads_no_data(program: Program, values: np.ndarray) -> bool:
    arrays, scalars = program.constants
    numbers = [number for row in scalars.values() for number in row]
    return not arrays and all(_is_typed(x, values) for x in numbers)


def _is_typed(number: Any, values: np.ndarray) -> bool:
    """Tell whether a constant is plainly part of the model's code."""
    if number in (-1, 0, 1) or not np.isfinite(number):
        return True
    if np.isclose(values, float(number), rtol=1e-6, atol=0).any():
        return False
    is_short = type(number)(float(f"{float(number):.{_TYPED_DIGITS}g}")) == number
    is_power_of_two = abs(np.frexp(float(number))[0]) == 0.5
    is_mathematical = np.isclose(_MATHEMATICAL, abs(float(number)), rtol=1e-6).any()
    return bool(is_short or is_power_of_two or is_mathematical)


def _roster_without_data(space: RosterSpace) -> RosterSpace:
    """Blank each group's arrays, but for those that its supports read."""
    num_parameters = len(space.layout.names)
    groups = space.roster.groups
    names = [
        name
        for name in groups[0].derive_shared.code.outputs
        if all(_reads_only_the_position(x.derive_shared, name, num_parameters) for x in groups)
    ]

    def stripped(group: Frozen) -> Frozen:
        derive = _select(jax.device_get(group.derive_shared), names)
        read = _inputs_read(group.supports or (), len(group.arrays))
        return Frozen(
            [x if at in read else np.zeros_like(x) for at, x in enumerate(group.arrays)],
            [Shapes(dict(derive.code.outputs), {}, {}, {})],
            np.zeros_like(group.kinds),
            group.supports,
            derive,
            derive,
            _select(group.terms, []),
            trace(lambda *_: ({}, {}), *group.data.code.inputs),
        )

    roster = dataclasses.replace(space.roster, groups=list(map(stripped, groups)))
    return dataclasses.replace(space, roster=roster)


def _reads_only_the_position(program: Program, name: str, num_parameters: int) -> bool:
    own = _select(jax.device_get(program), [name])
    is_own = all(slot < num_parameters for slots in own.code.sources() for slot in slots)
    return is_own and _reads_no_data(own, np.zeros(0))


def _inputs_read(programs: Any, count: int) -> set[int]:
    """Give the places, among the last `count` inputs, of those that some program reads."""
    return {
        at
        for program in programs
        for at in range(count)
        if program.code.reads(len(program.code.inputs) - count + at)
    }
