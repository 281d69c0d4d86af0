"""The four methods, as frozen and hashable sets of options."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from iterlap_jax._checks import (
    check_callable,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    is_traced,
)
from iterlap_jax._numerics.solvers.backends import OPTIMIZERS, WEIGHT_SOLVERS

M = TypeVar("M", bound="Method")


def _option(default: Any, check: Callable[..., Any], *limits: Any, **named: Any) -> Any:
    """A field whose value must pass `check(name, value, *limits)`."""

    def validate(name: str, value: Any) -> None:
        if value is not None or default is not None:
            check(name, value, *limits, **named)

    return dataclasses.field(default=default, metadata={"validate": validate})


# Options that are passed as data, so that changing them compiles nothing. So are all floats
# and flags.
_TRACED_INTEGERS = ("max_duplicates", "num_steps", "num_final_steps")


def _check_positions(name: str, positions: Any) -> None:
    if is_traced(positions) or any(
        np.asarray(leaf).dtype.kind not in "iuf" for leaf in jax.tree.leaves(positions)
    ):
        raise TypeError(f"{name} must be constant positions on a leading axis, got {positions!r}")


def _hashable(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if hasattr(leaf, "shape") else leaf


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Method:
    """The options that all methods share.

    Attributes:
        max_components: The most components that the mixture may have.
        optimizer: For mode and residual searches: "bfgs", "optax_lbfgs" or "jaxopt_bfgs".
        num_scouts: Searches for other modes, from widely dispersed starts around each mode
            found. 0 turns them off. `RefinedIterLap` fits the modes that they find; the other
            methods use them only to judge the fit.
        diagnostic_draws: The number of fresh draws behind the evidence and the verdict.
    """

    max_components: int = _option(20, check_integer, 1)
    optimizer: str = _option("bfgs", check_choice, OPTIMIZERS)
    num_scouts: int = _option(15, check_integer, 0)
    diagnostic_draws: int = _option(2048, check_integer, 256)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            field.metadata["validate"](field.name, getattr(self, field.name))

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
        if isinstance(field.default, float | bool) or field.name in _TRACED_INTEGERS
    }
    return with_options(method, dict.fromkeys(traced)), traced


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Laplace(Method):
    """One Gaussian at each distinct mode that the starts lead to.

    Its covariance is the inverse Hessian of the negative log density, and its weight is the
    Laplace estimate of the mode's mass.
    """


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PaperMethod(Method):
    """The options that `IterLap` and `ModIterLap` share.

    Attributes:
        max_residual: δ. Stop once |q − q̃| is under this share of the peak at all explored points.
        weight_sum_tolerance: δ_ζ. Stop once Σw is within this share of its mean over the two
            rounds before. 0 turns the rule off.
        num_points: n_x, explored points per component. None means ⌈50·d^1.25⌉, at most 2048.
        num_starts: Starts of each residual search.
        residual_floor: z_l, where the residual g_a turns linear.
        duplicate_radius: A new mean within this many sds of an old one is a duplicate of it.
        weight_solver: "projected_gradient" or "jaxopt_projected_gradient".
    """

    max_residual: float = _option(0.01, check_number, 0, allow_low=True)
    weight_sum_tolerance: float = _option(0.005, check_number, 0, allow_low=True)
    num_points: int | None = _option(None, check_integer, 10)
    num_starts: int = _option(3, check_integer, 1)
    residual_floor: float = _option(1e-4, check_number, 0)
    duplicate_radius: float = _option(0.1, check_number, 0)
    weight_solver: str = _option("projected_gradient", check_choice, WEIGHT_SOLVERS)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class IterLap(PaperMethod):
    """Bornkamp's iterated Laplace approximation: Algorithm 1 of Mai and Wilson.

    Each round starts where q/q̃ is highest, minimises the residual g_a, adds a Gaussian with
    the residual's Hessian as its precision, and fits all weights by least squares.
    """


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ModIterLap(PaperMethod):
    """Iterated Laplace approximation with the modifications of Mai and Wilson's Section 3.

    Attributes:
        residual: "absolute" is g_b, which also seeks places where q̃ is too high. "positive" is g_a.
        density_pull: α, which pulls minima of g_b towards high density.
        residual_offset: ε_z, added inside the logs of g_b.
        start_rule: "difference" is Algorithm 2, by |q − q̃|. "ratio" is `IterLap`'s rule.
        min_log_density: δ_lq. Points this far under the log of the peak are never starts.
        start_separation: Algorithm 2 drops points within this many sds of a chosen start.
        shortfall_preference: Among a round's minima, a bonus in units of the residual for those
            where q̃ is too low. Not in the paper, which takes the deepest: 0.
        adapt_hessian: Widen a new component where q̃ already explains much of q, and narrow it
            a little elsewhere. Not in the paper.
        hessian_scale: κ_a, a factor on every component's precision.
        max_duplicates: n_dup, how many more components may share a mean.
        duplicate_scale: κ_b. The j-th component at a mean has κ_b^j times the first's precision.
        extra_starts: Positions on a leading axis that join the starts of every round.
        extra_points: Positions on a leading axis that join the explored points.
        starts_from_mean: A JAX function from the newest mean, as a position, to more starts.
        points_from_mean: A JAX function from each new mean to more explored points.
        mean_weight: ω of the means in the weighted least squares. Other points have 1.
        log_domain: Derive Z and y from logs relative to their peaks. Otherwise they can overflow.
        repair_hessian: Make an indefinite Hessian positive definite, instead of refusing it.
        scale_weight_problem: Scale the columns of Z to unit length while solving for weights.
        min_weight: Components with less normalised weight are removed at the end.
    """

    max_components: int = _option(50, check_integer, 1)
    max_residual: float = _option(0.001, check_number, 0, allow_low=True)
    weight_sum_tolerance: float = _option(0.0, check_number, 0, allow_low=True)
    num_starts: int = _option(8, check_integer, 1)
    residual: str = _option("absolute", check_choice, ("absolute", "positive"))
    density_pull: float = _option(0.0, check_number, 0, allow_low=True)
    residual_offset: float = _option(1e-10, check_number, 0)
    start_rule: str = _option("difference", check_choice, ("difference", "ratio"))
    min_log_density: float = _option(-12.0, check_number, -math.inf, 0)
    start_separation: float = _option(1.5, check_number, 0)
    shortfall_preference: float = _option(5.0, check_number, 0, allow_low=True)
    adapt_hessian: bool = _option(True, check_flag)
    hessian_scale: float = _option(1.0, check_number, 0)
    max_duplicates: int = _option(3, check_integer, 0)
    duplicate_scale: float = _option(1.25, check_number, 0)
    extra_starts: Any = _option(None, _check_positions)
    extra_points: Any = _option(None, _check_positions)
    starts_from_mean: Callable[[Any], Any] | None = _option(None, check_callable)
    points_from_mean: Callable[[Any], Any] | None = _option(None, check_callable)
    mean_weight: float = _option(1.0, check_number, 0, allow_low=True)
    log_domain: bool = _option(True, check_flag)
    repair_hessian: bool = _option(True, check_flag)
    scale_weight_problem: bool = _option(True, check_flag)
    min_weight: float = _option(1e-5, check_number, 0, 1, allow_low=True)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RefinedIterLap(Method):
    """The default: iterated Laplace approximation whose components keep moving.

    Each round adds several components by the paper's step, then moves all means, covariances
    and weights by natural-gradient steps, then measures its error on fresh draws.

    Attributes:
        tolerance: Stop once the L1 estimate is under this, and the errors of means (in sds) and
            of sds are under a quarter of it. 0 uses all of `max_components`.
        num_steps: Refinement steps in each round; half as many in the first.
        num_final_steps: Steps of one last round, if `max_components` leaves the errors above
            1.8 times their goals.
        num_draws: Draws per component in each step. None means 4·d, at least 32.
        weight_solver: "projected_gradient" or "jaxopt_projected_gradient".
    """

    max_components: int = _option(32, check_integer, 1)
    tolerance: float = _option(0.15, check_number, 0, allow_low=True)
    num_steps: int = _option(16, check_integer, 1)
    num_final_steps: int = _option(100, check_integer, 1)
    num_draws: int | None = _option(None, check_integer, 8)
    weight_solver: str = _option("projected_gradient", check_choice, WEIGHT_SOLVERS)
