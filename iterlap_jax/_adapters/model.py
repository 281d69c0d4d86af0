"""What fitting a model of NumPyro and one of PyMC have in common."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._checks import inside_transformation
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.search import negligible_drop
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import trace_density
from iterlap_jax._model.discrete.starts import conditional_modes
from iterlap_jax._model.discrete.summation import Summation
from iterlap_jax._model.layout import named_leaves
from iterlap_jax._model.model_space import ModelSpace
from iterlap_jax._model.program import Program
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
    summation: Summation | None = None
    undrawn: Names = ()  # Discrete sites that are summed out, but not among the draws.

    def origin(self, data: Callable[[], Values], explain: Callable[[], str] = str) -> Origin:
        """What its fit is to know of it."""
        return Origin(data, explain, self.improper, self.record)


def prepare(
    model: TracedModel,
    key: Array | None,
    method: Method,
    positions: list[Values | None],
    starts: Values | None,
    warm_start: Fit | None,
    latent: Iterable[str] | None,
) -> tuple[Inputs, Names | Guess]:
    """The inputs of a fit, and what to integrate out. `positions` may name only some sites."""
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
    density = trace_density(Call(model.log_joint, ()), space, points[0])
    if model.summation is not None and not inside_transformation(density, points):
        start, max_drop = np.asarray(points[0]), negligible_drop(space.layout.dim)
        modes = conditional_modes(model.summation, space, start, max_drop)
        points = namespace(points).concatenate([points, modes])
    inputs = gather(density, space, points, key, method, region)
    can_choose = method._chooses_route and not inside_transformation(inputs)
    if latent is None and can_choose:
        return inputs, model.guess_latent()
    return inputs, read_latent(() if latent is None else latent, space.layout)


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
