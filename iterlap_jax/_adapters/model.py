"""What fitting a model of NumPyro and one of PyMC have in common."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._adapters.model_space import ModelSpace
from iterlap_jax._checks import inside_transformation
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import trace_density
from iterlap_jax._model.program import Program
from iterlap_jax._model.region import Region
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

    def origin(self, data: Callable[[], Values], explain: Callable[[], str] = str) -> Origin:
        """What its fit is to know of it."""
        return Origin(data, explain, self.improper, self.record)


def prepare(
    model: TracedModel,
    key: Array | None,
    method: Method,
    position: Values | None,
    starts: Values | None,
    warm_start: Fit | None,
    latent: Iterable[str] | None,
) -> tuple[Inputs, Names | Guess]:
    """The inputs of a fit, and what to integrate out."""
    space, (default, more, region) = model.space, model.find_starts()
    if position is not None and not (isinstance(position, dict) and set(position) <= set(default)):
        raise ValueError(
            f"position must be a dict over some of the sites {list(default)}, got {position!r}"
        )
    position, starts = default | (position or {}), more if starts is None else starts
    points = read_starts(space, position, starts, method, warm_start)
    density = trace_density(Call(model.log_joint, ()), space, points[0])
    inputs = gather(density, space, points, key, method, region)
    can_choose = method._chooses_route and not inside_transformation(inputs)
    if latent is None and can_choose:
        return inputs, model.guess_latent()
    return inputs, read_latent(() if latent is None else latent, space.layout)
