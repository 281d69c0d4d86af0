"""What fitting a model of NumPyro and one of PyMC have in common."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._checks import inside_transformation
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.search import negligible_drop
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.audit import check_integers
from iterlap_jax._model.density import generic_point, trace_density
from iterlap_jax._model.discrete.starts import conditional_modes, has_conditional_modes
from iterlap_jax._model.discrete.summation import Summation
from iterlap_jax._model.layout import named_leaves
from iterlap_jax._model.model_space import ModelSpace
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import Program, jaxpr_of
from iterlap_jax._model.region import Region
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._results.record import Record
from iterlap_jax._results.result import Fit
from iterlap_jax._running.choice import Guess, Names, read_latent
from iterlap_jax._running.fit import Origin, gather, read_starts
from iterlap_jax._running.inputs import Inputs

Values = dict[str, Any]


class TracedModel(NamedTuple):
    """All that a fit needs of a model. The functions do work that only some calls need."""

    space: ModelSpace
    log_joint: Program  # Of a dict of constrained values.
    improper: Names  # The sites whose priors do not integrate to one.
    # The default position, more starts on a leading axis, and the region of the prior.
    find_starts: Callable[[], tuple[Values, Values, Region]]
    guess_latent: Callable[[], Guess]
    record: Callable[[], Record]
    data: Callable[[], Values]  # By the user's names.
    # Gives the oracle, from the log density of a point as it was traced.
    oracle: Callable[[Program], Oracle]
    summation: Summation | None = None
    undrawn: Names = ()  # Discrete sites that are summed out, but not among the draws.


class Prepared(NamedTuple):
    """A model, ready to be fitted."""

    inputs: Inputs
    latent: Names | Guess
    origin: Origin


def prepare(
    model: TracedModel,
    key: Array | None,
    method: Method,
    positions: list[Values | None],
    starts: Values | None,
    warm_start: Fit | None,
    latent: Iterable[str] | None,
) -> Prepared:
    """Give the inputs of a fit, and what to integrate out. `positions` may name only some sites."""
    space, (default, more, region) = model.space, model.find_starts()
    # A discrete site needs no start, but a sampler's user may well give one.
    derived = named_leaves(space.derive.code.outputs) if space.derive else {}
    known = {*default, *(name for name, kind in derived.items() if kind.dtype.kind == "i")}
    for position in positions:
        if position is not None and not (isinstance(position, dict) and set(position) <= known):
            raise ValueError(
                f"position must be a dict over some of the sites {list(default)}, got {position!r}"
            )
    first, *others = [default | (position or {}) for position in positions or [None]]
    points = read_starts(space, first, more if starts is None else starts, method, warm_start)
    for other in others:
        points = namespace(points).concatenate([points, read_starts(space, other, None, method)])
    density, as_written = trace_density(Call(model.log_joint, ()), space, points[0], model.data)
    is_plain = not inside_transformation(density, points)
    if is_plain and model.summation is not None:
        start, max_drop = np.asarray(points[0]), negligible_drop(space.layout.dim)
        modes = conditional_modes(model.summation, space, start, max_drop)
        points = namespace(points).concatenate([points, modes])
    elif is_plain:
        _check_derived_sites(space, points[0], model.data)
    inputs = gather(density, space, points, key, method, region)
    if not is_plain and has_conditional_modes(model.summation):
        inputs = dataclasses.replace(inputs, lacks_starts=True)
    oracle = functools.partial(model.oracle, as_written)
    origin = Origin(model.data, oracle, improper=model.improper, record=model.record)
    if latent is None and method._chooses_route and not inside_transformation(inputs):
        return Prepared(inputs, model.guess_latent(), origin)
    return Prepared(inputs, read_latent(() if latent is None else latent, space.layout), origin)


def _check_derived_sites(space: ModelSpace, start: Array, data: Callable[[], Values]) -> None:
    """Raise if a deterministic site uses an index out of range, or an integer that overflowed."""
    if space.derive is not None:
        closed = jaxpr_of(lambda point: space.derive(space.constrain(point)[0]), start)[0]  # type: ignore[misc]
        check_integers(closed, [generic_point(start)], data)


def offsets_among(names: list[str], space: ModelSpace) -> Names:
    """Those vectors that, scaled by another parameter, give a deterministic site of their size."""
    if space.derive is None:
        return ()
    code, layout = space.derive.code, space.layout
    results = list(zip(jax.tree.leaves(code.outputs), code.sources(), strict=True))
    return tuple(
        name
        for slot, (name, size) in enumerate(layout.sizes.items())
        if name in names
        and size > 1
        and any(x.size == size and x.dtype.kind == "f" and {slot} < own for x, own in results)
    )
