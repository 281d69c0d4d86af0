"""What `fit_each` needs of a kind of model."""

import abc
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._adapters.model import TracedModel, Values, prepare
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import checked_scalar, trace_density
from iterlap_jax._model.space import describe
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
    needs_values = False  # Whether its data must be known while it is traced.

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


def reference_of(model: TracedModel, wishes: Wishes) -> Reference:
    """For a model of NumPyro or PyMC."""
    key, method, position, starts, _, latent = wishes
    inputs, choice = prepare(model, key, method, [position], starts, None, latent)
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
        inputs = gather(
            trace_density(call, space, points[0]), space, points, wishes.key, wishes.method
        )
        return Reference(inputs, read_latent(wishes.latent or (), space.layout))

    def parts(self, call: Call, position: Any) -> Parts:
        return Parts(checked_scalar(call(position)))
