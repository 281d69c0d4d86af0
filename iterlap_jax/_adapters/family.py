"""What `fit_each` needs of a kind of model."""

import abc
import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._adapters.model import TracedModel, Values, prepare
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.arguments import Call, trace_call
from iterlap_jax._model.density import checked_scalar, flat_log_density, trace_density
from iterlap_jax._model.discrete.starts import has_conditional_modes
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.space import Space, describe
from iterlap_jax._results.record import Record
from iterlap_jax._running.choice import Guess, Names, read_latent
from iterlap_jax._running.fit import gather, read_starts
from iterlap_jax._running.inputs import Inputs


class Parts(NamedTuple):
    """All that one run of a model gives at a position."""

    log_joint: Any
    constraints: Any = None  # None if the user has given them.
    derived: Values = {}  # noqa: RUF012
    terms: Values = {}  # noqa: RUF012  (As in a `Record`.)
    observed: Values = {}  # noqa: RUF012
    constants: Values = {}  # noqa: RUF012


class Wishes(NamedTuple):
    """Arguments of the call, which all members share."""

    key: Array | None
    method: Method
    position: Any
    starts: Any
    constraints: Any
    latent: Iterable[str] | None


class Reference(NamedTuple):
    """What one member shows of all: parameters, starts, the prior's region and labels."""

    inputs: Inputs
    latent: Names | Guess
    improper: Names = ()
    record: Record | None = None


class OtherParametersError(Exception):
    """A member's parameters are not the reference's. Its text ends a sentence that says so."""


class Family(abc.ABC):
    """One model, for any data set."""

    function: Callable[..., Any]  # It takes a data set by keyword.

    @abc.abstractmethod
    def check_names(self, names: list[str]) -> None:
        """Raise `TypeError` unless the model takes data of these names."""

    def read(self, dataset: Values) -> Values:
        """A data set as the model takes it. An error here is that member's alone."""
        return dataset

    @abc.abstractmethod
    def open(self, call: Call, wishes: Wishes) -> Reference:
        """Prepare a single fit of one member."""

    @abc.abstractmethod
    def parts(self, call: Call, position: Any) -> Parts:
        """Run the model once. `open` comes first."""

    @contextlib.contextmanager
    def oracle(self, dataset: Values, space: Space) -> Iterator[Oracle]:
        """Give one member's own log density for the duration: not shared, and not padded."""

        def trace_form(form: Call) -> Program:
            def density(point: Array) -> Array:
                return flat_log_density(lambda x: self.parts(form, x).log_joint, space, point)

            return trace(density, space.layout.origin)

        yield Oracle(trace_call(Call(self.function, (), dataset), trace_form))


def reference_of(model: TracedModel, wishes: Wishes) -> Reference:
    """For a model of NumPyro or PyMC."""
    key, method, position, starts, _, latent = wishes
    inputs, choice, _ = prepare(model, key, method, [position], starts, None, latent)
    # The starts are those of one member.
    inputs = dataclasses.replace(inputs, lacks_starts=has_conditional_modes(model.summation))
    return Reference(inputs, choice, model.improper, model.record())


def check_signature(function: Callable[..., Any], num_leading: int, names: list[str]) -> None:
    """Raise `TypeError` unless a call with these keywords would bind."""
    inspect.signature(function).bind(*range(num_leading), **dict.fromkeys(names))


class Densities(Family):
    """A plain density."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def check_names(self, names: list[str]) -> None:
        check_signature(self.function, 1, names)

    def open(self, call: Call, wishes: Wishes) -> Reference:
        space = describe(wishes.position, wishes.constraints)
        points = read_starts(space, wishes.position, wishes.starts, wishes.method)
        density = trace_density(call, space, points[0]).guarded
        inputs = gather(density, space, points, wishes.key, wishes.method)
        return Reference(inputs, read_latent(wishes.latent or (), space.layout))

    def parts(self, call: Call, position: Any) -> Parts:
        return Parts(checked_scalar(call(position)))
