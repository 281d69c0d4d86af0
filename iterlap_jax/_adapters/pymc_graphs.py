"""The expressions that a fit needs of a PyMC model. Their keys are a variable's name and a part."""

from typing import Any

import numpy as np

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.pymc_backend import Variable, evaluate
from iterlap_jax._adapters.pymc_discrete import is_discrete, limits_of, untie_checks
from iterlap_jax._adapters.pymc_priors import initial_values
from iterlap_jax._adapters.pymc_supports import Support

TERM, DETERMINISTIC, OBSERVED, SHAPE = "log density", "deterministic", "observed", "shape"
LIMITS = "least", "greatest"


def starting_values(model: Any) -> list[Values]:
    """The initial point, its unconstrained form, and the point that the priors alone suggest."""
    has_initvals = any(value is not None for value in model.rvs_to_initial_values.values())
    forms = [(False, True), (True, True)] + [(False, False)] * has_initvals
    graphs = [initial_values(model, is_transformed=t, uses_initvals=u) for t, u in forms]
    values = iter(evaluate([graph for form in graphs for graph in form]))
    points = [{variable.name: next(values) for variable in model.free_RVs} for _ in forms]
    return points if has_initvals else [*points, points[0]]


def shaped_like(variable: Variable, example: np.ndarray) -> Variable:
    """JAX needs every shape before it has any value."""
    return variable.type.clone(shape=example.shape)(name=variable.name)


def of_data(model: Any, values: Values) -> dict[Any, Variable]:
    """The observed values and the free variables' shapes, which change with the data."""
    import pytensor.tensor as pt
    from pymc.logprob.utils import replace_rvs_by_values
    from pymc.pytensorf import constant_fold

    known = {variable: values[variable.name] for variable in model.free_RVs}
    found = {
        (variable.name, OBSERVED): model.rvs_to_values[variable] for variable in model.observed_RVs
    }
    shapes = constant_fold([variable.shape for variable in known], raise_not_constant=False)
    found |= {(x.name, SHAPE): pt.as_tensor(shape) for x, shape in zip(known, shapes, strict=True)}
    return dict(
        zip(found, replace_rvs_by_values(list(found.values()), rvs_to_values=known), strict=True)
    )


def expressions_of(model: Any, values: Values, supports: dict[str, Support]) -> dict[Any, Variable]:
    """All that will be computed, in terms of the free variables' `values`."""
    from pymc.logprob.basic import transformed_conditional_logp
    from pymc.logprob.utils import replace_rvs_by_values

    known = model.rvs_to_values | {variable: values[variable.name] for variable in model.free_RVs}
    # PyMC 5's `sample_posterior_predictive` lists the model's observed variables a second time.
    variables = list(dict.fromkeys(model.basic_RVs))
    terms = transformed_conditional_logp(variables, rvs_to_values=known, rvs_to_transforms={})
    others = {(variable.name, TERM): variable for variable in model.potentials}
    others |= {(variable.name, DETERMINISTIC): variable for variable in model.deterministics}
    for support in supports.values():
        others |= support.expressions
    for variable in filter(is_discrete, model.free_RVs):
        limits = zip(LIMITS, limits_of(variable), strict=True)
        others |= {(variable.name, side): limit for side, limit in limits}
    keys = [*((variable.name, TERM) for variable in variables), *others]
    graphs = [*terms, *replace_rvs_by_values(list(others.values()), rvs_to_values=known)]
    return dict(zip(keys, graphs, strict=True))


def without_ties(
    expressions: dict[Any, Variable], discrete: list[Variable]
) -> tuple[dict[Any, Variable], dict[Any, Variable]]:
    """Give the expressions with checks that tie no rows, and the flags that were taken out.

    The parts of the flags' keys are numbers.
    """
    untied = dict(expressions)
    checks: dict[Any, Variable] = {}
    for (name, part), graph in expressions.items():
        if part == TERM:
            untied[name, part], flags = untie_checks(graph, discrete)
            checks |= {(name, at): flag for at, flag in enumerate(flags)}
    return untied, checks
