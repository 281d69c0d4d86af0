"""What the priors of a PyMC model say: where to start, where to search, and which are improper."""

import functools
from typing import Any

import numpy as np

from iterlap_jax._adapters.pymc_backend import Variable, evaluate, frozen_graphs

_NUM_DRAWS = 256
_SDS_IN_90_PERCENT = 3.29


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


def is_improper(model: Any, variable: Variable) -> bool:
    """Whether a prior is flat in some direction, lacks its constant, or is cut by its transform."""
    from pymc.distributions.continuous import FlatRV, HalfFlatRV
    from pymc.distributions.multivariate import CARRV, ICARRV

    parents = set(parents_of(model, variable))
    parts = [part for part in _own_graph(model, variable) if part.owner and part not in parents]
    # PyMC leaves the constants out of a CAR density.
    kinds = FlatRV, HalfFlatRV, ICARRV, CARRV
    is_flat = any(isinstance(part.owner.op, kinds) for part in parts)
    is_lkj = any("LKJ" in type(part.owner.op).__name__ for part in parts)
    if is_lkj and not _has_right_lkj_constant():
        return True
    return is_flat or _is_cut(variable, model.rvs_to_transforms[variable])


@functools.cache
def _has_right_lkj_constant() -> bool:
    """Older PyMC has the wrong sign. At the identity, the prior below has the density 3/4 · e⁻²."""
    import pymc

    sds = pymc.Exponential.dist(1.0)
    prior = pymc.LKJCholeskyCov.dist(n=2, eta=2.0, sd_dist=sds, compute_corr=False)
    (found,) = evaluate([pymc.logp(prior, np.array([1, 0, 1], prior.dtype))])
    return bool(np.isclose(found, np.log(0.75) - 2, atol=1e-4))


def _is_cut(variable: Variable, transform: Any) -> bool:
    """PyMC does not renormalise a prior that a transform confines, as `ordered` does."""
    from pymc.distributions import transforms
    from pymc.distributions.custom import CustomDistRV
    from pytensor.tensor.random.op import RandomVariable

    chain = getattr(transform, "transform_list", [transform])
    if any("Ordered" in type(link).__name__ for link in chain):
        return True
    operation = variable.owner.op
    is_standard = isinstance(operation, RandomVariable) and not isinstance(operation, CustomDistRV)
    if transform is None or not is_standard:
        return False
    return transforms._default_transform(operation, variable) is None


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
