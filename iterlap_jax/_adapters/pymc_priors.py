"""What the priors of a PyMC model say: where to start, where to search, and which are improper."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from iterlap_jax._adapters.pymc_backend import Variable, evaluate, frozen_graphs
from iterlap_jax._model.constraints import Constraint
from iterlap_jax._numerics.compiling import ROWS_AT_ONCE
from iterlap_jax._unstable.pytensor import (
    NOT_NORMALISED,
    WITH_POINT_MASSES,
    default_transform,
    has_custom_density,
    is_plain,
    name_of,
)

_NUM_DRAWS = 256
_SDS_IN_90_PERCENT = 3.29
_GRID = np.linspace(-24, 24, 8192)


def initial_values(model: Any, *, is_transformed: bool, uses_initvals: bool) -> list[Variable]:
    """Expressions of PyMC's starting values, in the order of `free_RVs`."""
    from pymc.initial_point import make_initial_point_expression

    return make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values if uses_initvals else {},
        return_transformed=is_transformed,
    )


def _own_graph(model: Any, variable: Variable) -> list[Variable]:
    """All that a variable is made of, up to the other free variables."""
    from pytensor.graph import ancestors

    others = [other for other in model.free_RVs if other is not variable]
    return list(ancestors([variable], blockers=others))


def parents_of(model: Any, variable: Variable) -> list[Variable]:
    """The free variables that its prior reads."""
    found = set(_own_graph(model, variable)) - {variable}
    return [other for other in model.free_RVs if other in found]


def _operations_of(model: Any, variable: Variable) -> set[str]:
    parents = set(parents_of(model, variable))
    parts = [part for part in _own_graph(model, variable) if part.owner and part not in parents]
    return {name_of(part.owner.op) for part in parts}


def check_has_density(model: Any, variable: Variable) -> None:
    """Raise for a prior that puts mass on single values."""
    if not _operations_of(model, variable).isdisjoint(WITH_POINT_MASSES):
        raise ValueError(
            f"{variable.name!r} is free, but its prior puts mass on single values, so it has no "
            "density. Give the uncensored or continuous variable a prior, and clip that in a "
            "pm.Deterministic"
        )


def is_improper(model: Any, variable: Variable, masses: Callable[[], np.ndarray | None]) -> bool:
    """Whether a prior is flat in some direction, lacks its constant, or is cut by its transform.

    `masses` gives the integral of each entry's prior, if the entries are independent.
    """
    operations, transform = _operations_of(model, variable), model.rvs_to_transforms[variable]
    if any("LKJ" in name for name in operations) and not _has_right_lkj_constant():
        return True
    # PyMC does not renormalise a prior that a transform confines, as `ordered` does.
    chain = getattr(transform, "transform_list", [transform])
    is_ordered = any("Ordered" in type(link).__name__ for link in chain)
    if is_ordered or not operations.isdisjoint(NOT_NORMALISED):
        return True
    usual = default_transform(variable)
    is_usual = type(transform) is type(usual) and _bounds(transform, variable) == _bounds(
        usual, variable
    )
    if not has_custom_density(variable) and (transform is None or is_usual):
        return False
    found = masses()
    if found is None:
        return transform is not None and usual is None and is_plain(variable)
    return not np.allclose(found, 1, atol=0.02)


@np.errstate(all="ignore")
def integrals(log_density: Callable[[Any], Any], constraint: Constraint, start: Any) -> np.ndarray:
    """Of each entry, on a grid that is finest around its `start`."""
    centre, total = constraint.unconstrain(start), np.zeros(start.shape)
    offsets = (1e-3 * np.sinh(_GRID)).reshape(-1, *[1] * start.ndim).astype(start.dtype)
    for first in range(0, len(offsets) - 1, ROWS_AT_ONCE - 1):
        values: Any = constraint.constrain_rows(centre + offsets[first : first + ROWS_AT_ONCE])
        densities = np.exp(log_density(values))
        parts = 0.5 * (densities[1:] + densities[:-1]) * abs(np.diff(values, axis=0))
        total += np.nan_to_num(parts, posinf=0).sum(axis=0)
    return total


def _bounds(transform: Any, variable: Variable) -> list[Any]:
    """Those of an interval transform, as text that is equal for equal expressions."""
    from pytensor import dprint
    from pytensor.tensor import as_tensor

    limits = transform.args_fn(*variable.owner.inputs) if hasattr(transform, "args_fn") else ()
    return [limit is not None and dprint(as_tensor(limit), file="str") for limit in limits]


@functools.cache
def _has_right_lkj_constant() -> bool:
    """Older PyMC has the wrong sign. At the identity, the prior below has the density 3/4 · e⁻²."""
    import pymc

    sds = pymc.Exponential.dist(1.0)
    prior = pymc.LKJCholeskyCov.dist(n=2, eta=2.0, sd_dist=sds, compute_corr=False)
    (found,) = evaluate([pymc.logp(prior, np.array([1, 0, 1], prior.dtype))])
    return bool(np.isclose(found, np.log(0.75) - 2, atol=1e-4))


def prior_spread(model: Any, variable: Variable, typical: dict[str, np.ndarray]) -> np.ndarray:
    """A robust sd of a prior whose parents have `typical` values; NaN if it cannot be drawn."""
    from pymc.distributions.shape_utils import change_dist_size
    from pytensor.tensor import constant

    parents = {
        parent: parent.type.filter_variable(constant(typical[parent.name]))
        for parent in parents_of(model, variable)
    }
    try:
        (prior,) = frozen_graphs([variable], parents)
        (draws,) = evaluate([change_dist_size(prior, _NUM_DRAWS, expand=True)])
        with np.errstate(all="ignore"):
            return np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0) / _SDS_IN_90_PERCENT
    except Exception:
        # A flat or a custom prior has no draws.
        return np.full(typical[variable.name].shape, np.nan)
