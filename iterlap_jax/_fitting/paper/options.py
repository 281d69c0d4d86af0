"""The options of the paper's methods."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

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
from iterlap_jax._fitting.method import Method, static_option, traced_option
from iterlap_jax._numerics.solvers.backends import WEIGHT_SOLVERS

_MAX_DEFAULT_POINTS = 2048


def _check_positions(name: str, positions: Any) -> None:
    if is_traced(positions) or any(
        np.asarray(leaf).dtype.kind not in "iuf" for leaf in jax.tree.leaves(positions)
    ):
        raise TypeError(f"{name} must be constant positions on a leading axis, got {positions!r}")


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
        max_widening: A new component is at most this many times as wide, in any direction, as the
            one that is densest at its start. Not in the paper, which has no limit.
        num_correction_steps: In three or more dimensions, a finished mixture whose means or sds
            fail their check takes this many of `RefinedIterLap`'s steps, up to three times. Not in
            the paper: 0.
        weight_solver: "projected_gradient" or "jaxopt_projected_gradient".
    """

    max_residual: float = traced_option(0.01, check_number, 0, allow_low=True)
    weight_sum_tolerance: float = traced_option(0.005, check_number, 0, allow_low=True)
    num_points: int | None = static_option(None, check_integer, 10)
    num_starts: int = static_option(3, check_integer, 1)
    residual_floor: float = traced_option(1e-4, check_number, 0)
    duplicate_radius: float = traced_option(0.1, check_number, 0)
    max_widening: float = traced_option(2.0, check_number, 1, allow_low=True)
    num_correction_steps: int = traced_option(32, check_integer, 0)
    weight_solver: str = static_option("projected_gradient", check_choice, WEIGHT_SOLVERS)

    @property
    def _runs_on_numpy(self) -> bool:
        # Z is updated in place by the compiler. NumPy would copy all of it for each new column.
        return False

    def _working_entries(self, dim: int, num_starts: int) -> int:
        size = self.max_components
        explored = size * points_per_component(self, dim) * (size + 2 * dim)
        return super()._working_entries(dim, num_starts) + explored


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Modifications(PaperMethod):
    """All options of the paper's loop. `ModIterLap` describes them."""

    max_components: int = static_option(50, check_integer, 1)
    max_residual: float = traced_option(0.001, check_number, 0, allow_low=True)
    weight_sum_tolerance: float = traced_option(0.0, check_number, 0, allow_low=True)
    num_starts: int = static_option(8, check_integer, 1)
    residual: str = static_option("absolute", check_choice, ("absolute", "positive"))
    density_pull: float = traced_option(0.0, check_number, 0, allow_low=True)
    residual_offset: float = traced_option(1e-10, check_number, 0)
    start_rule: str = static_option("difference", check_choice, ("difference", "ratio"))
    min_log_density: float = traced_option(-12.0, check_number, -math.inf, 0)
    start_separation: float = traced_option(1.5, check_number, 0)
    shortfall_preference: float = traced_option(5.0, check_number, 0, allow_low=True)
    adapt_hessian: bool = traced_option(True, check_flag)
    hessian_scale: float = traced_option(1.0, check_number, 0)
    max_duplicates: int = traced_option(3, check_integer, 0)
    duplicate_scale: float = traced_option(1.25, check_number, 0)
    extra_starts: Any = static_option(None, _check_positions)
    extra_points: Any = static_option(None, _check_positions)
    starts_from_mean: Callable[[Any], Any] | None = static_option(None, check_callable)
    points_from_mean: Callable[[Any], Any] | None = static_option(None, check_callable)
    mean_weight: float = traced_option(1.0, check_number, 0, allow_low=True)
    log_domain: bool = traced_option(True, check_flag)
    repair_hessian: bool = traced_option(True, check_flag)
    scale_weight_problem: bool = traced_option(True, check_flag)
    min_weight: float = traced_option(1e-5, check_number, 0, 1, allow_low=True)


def points_per_component(method: PaperMethod, dim: int) -> int:
    """The paper's n_x."""
    return method.num_points or min(math.ceil(50 * dim**1.25), _MAX_DEFAULT_POINTS)
