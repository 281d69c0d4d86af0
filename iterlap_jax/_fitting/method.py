"""What all methods share: frozen and hashable options, and what a fit asks of a method."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import jax
import numpy as np

from iterlap_jax._checks import (
    check_choice,
    check_integer,
)
from iterlap_jax._fitting.modes.search import Modes, SearchOptions
from iterlap_jax._fitting.outcome import Outcome, Problem
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.solvers.backends import OPTIMIZERS, OWN_SOLVERS

M = TypeVar("M", bound="Method")


def static_option(default: Any, check: Callable[..., Any], *limits: Any, **named: Any) -> Any:
    """A field that shapes the compiled program. It must pass `check(name, value, *limits)`."""
    return _option(default, False, lambda name, value: check(name, value, *limits, **named))


def traced_option(default: Any, check: Callable[..., Any], *limits: Any, **named: Any) -> Any:
    """Like `static_option`, but passed as data: changing it compiles nothing."""
    return _option(default, True, lambda name, value: check(name, value, *limits, **named))


def _option(default: Any, is_traced: bool, check: Callable[[str, Any], Any]) -> Any:
    def validate(name: str, value: Any) -> None:
        if value is not None or default is not None:
            check(name, value)

    return dataclasses.field(default=default, metadata={"validate": validate, "traced": is_traced})


def _hashable(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if hasattr(leaf, "shape") else leaf


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Method(abc.ABC):
    """The options that all methods share.

    Attributes:
        max_components: The most components that the mixture may have.
        optimizer: For mode and residual searches: "bfgs", "optax_lbfgs" or "jaxopt_bfgs".
        num_scouts: Searches for other modes, from widely dispersed starts around each mode
            found. The first sweep of the prior or the bounds grows with the square of each multiple
            of 15, and 0 turns all of it off. `Laplace` uses such modes only to judge the fit.
        diagnostic_draws: The number of fresh draws behind the evidence and the verdict.
    """

    # A Hessian is distrusted if the log density falls by more than this at one of its sds.
    # Laplace's and the paper's methods keep it wherever they can, since it is what defines them.
    _max_drop: ClassVar[float] = 1e4
    _takes_warm_start: ClassVar[bool] = False
    # Whether the library may depart from it: by integrating out, by using only modes, or by chains.
    _chooses_route: ClassVar[bool] = False

    max_components: int = static_option(20, check_integer, 1)
    optimizer: str = static_option("bfgs", check_choice, OPTIMIZERS)
    num_scouts: int = static_option(15, check_integer, 0)
    diagnostic_draws: int = static_option(2048, check_integer, 256)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            field.metadata["validate"](field.name, getattr(self, field.name))

    @abc.abstractmethod
    def _run_rounds(self, problem: Problem, modes: Modes, earlier: Gaussians | None) -> Outcome:
        """The mixture that the method makes of the modes, and of a warm start's rows."""

    def _for_proposal(self, max_components: int, slack: float, num_draws: int) -> dict[str, Any]:
        """The options to change where the mixture is only a proposal, and may be rougher."""
        return {}

    @property
    def _runs_on_numpy(self) -> bool:
        return self.optimizer in OWN_SOLVERS

    @property
    def _search_options(self) -> SearchOptions:
        return SearchOptions(self.max_components, self.optimizer, self.num_scouts, self._max_drop)

    def _working_entries(self, dim: int, num_starts: int) -> int:
        """Roughly how many numbers a fit holds, without those of the density itself."""
        # Each component has two factors, and a loop holds about three copies of its state.
        num_matrices = 6 * self.max_components + 8 * (num_starts + self.num_scouts)
        return num_matrices * dim**2 + 24 * self.diagnostic_draws * dim

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        leaves, structure = jax.tree.flatten(values)
        return type(self), structure, *map(_hashable, leaves)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._identity == other._identity


def with_options(method: M, options: dict[str, Any]) -> M:
    """A copy with other values, unchecked so that they can be traced."""
    changed = copy.copy(method)
    vars(changed).update(options)
    vars(changed).pop("_identity", None)
    return changed


def split_options(method: M) -> tuple[M, dict[str, Any]]:
    """The part of a method that shapes the compiled program, and the options that do not."""
    traced = {
        field.name: cast(type, type(field.default))(getattr(method, field.name))
        for field in dataclasses.fields(method)
        if field.metadata["traced"]
    }
    return with_options(method, dict.fromkeys(traced)), traced
