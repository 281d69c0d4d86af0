"""A PyMC model, traced into a log density of its variables on their own scales."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._adapters.model import TracedModel, Values
from iterlap_jax._adapters.model_space import Computed, ModelSpace, model_space
from iterlap_jax._adapters.pymc_backend import Graphs, Variable, evaluate, unmasked
from iterlap_jax._adapters.pymc_priors import (
    check_has_density,
    initial_values,
    integrals,
    is_improper,
    parents_of,
    prior_spread,
)
from iterlap_jax._adapters.pymc_supports import Support
from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Bounds, Constraint
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.program import trace
from iterlap_jax._model.region import MAX_SWEPT_SIZE, Region, region_of_prior
from iterlap_jax._results.record import Record
from iterlap_jax._running.choice import Guess, guess_latent

_TERM, _DETERMINISTIC, _OBSERVED, _SHAPE = "log density", "deterministic", "observed", "shape"


def float_type_of(model: Any) -> np.dtype:
    """The precision of a model's free variables, once it is known that they can be fitted."""
    if not model.free_RVs:
        raise ValueError(f"the model has no free variable; it has {list(model.named_vars)}")
    discrete = [
        variable.name for variable in model.free_RVs if np.dtype(variable.dtype).kind != "f"
    ]
    if discrete:
        raise ValueError(
            f"{', '.join(map(repr, discrete))} must be continuous or observed to be fitted. Sum a "
            "discrete variable out, as with pm.Mixture or pymc_extras.marginalize, and drop rows "
            "with a missing discrete response"
        )
    return np.result_type(*(variable.dtype for variable in model.free_RVs))


def data_of(model: Any) -> dict[str, np.ndarray]:
    """The observations and the `pm.Data` of a model."""
    observed, constants = _observed_and_constants(model)
    return observed | constants


def _observed_and_constants(model: Any) -> tuple[Values, Values]:
    from pymc.backends.arviz import find_constants, find_observations

    found = find_observations(model), find_constants(model)
    return jax.tree.map(lambda value: np.array(unmasked(value)), found)


def trace_model(model: Any) -> TracedModel:
    """The model with its data as they are now."""
    return traced_model(Expressions(model, {}, {}))


def traced_model(frozen: "Expressions") -> TracedModel:
    """The model must still hold the data of its expressions."""
    model, layout = frozen.model, frozen.layout
    improper = [
        variable.name
        for variable in model.free_RVs
        if is_improper(model, variable, functools.partial(frozen.prior_masses, variable))
    ]
    space = model_space(layout, frozen.constraints, frozen.derive if model.deterministics else None)
    return TracedModel(
        space,
        trace(frozen.log_joint, layout.types),
        tuple(improper),
        functools.partial(frozen.find_starts, space),
        frozen.guess_latent,
        frozen.record,
    )


class Expressions:
    """Those of a model, as JAX functions of a position.

    The `pm.Data` named in `data` stay inputs of the graphs, and give their lengths to `dims`.
    """

    def __init__(self, model: Any, data: Values, dims: dict[str, tuple[str, int]]) -> None:
        for variable in model.free_RVs:
            check_has_density(model, variable)
        self.model, dtype = model, float_type_of(model)
        self._variables = {variable.name: variable for variable in model.free_RVs}
        self._start, free_start, self._typical = _starting_values(model)
        values = {name: variable.type(name=name) for name, variable in self._variables.items()}
        free = {
            name: model.rvs_to_values[variable].type(name=f"{name} unconstrained")
            for name, variable in self._variables.items()
        }
        examples = {values[name]: self._start[name] for name in values}
        examples |= {free[name]: free_start[name] for name in free}
        self._types = {v.name: jax.ShapeDtypeStruct(x.shape, dtype) for v, x in examples.items()}
        self._supports = {
            name: Support(variable, model.rvs_to_transforms[variable], values[name], free[name])
            for name, variable in self._variables.items()
        }
        expressions = _expressions(model, values, self._supports)
        inputs = {v: _shaped_like(v, x) for v, x in examples.items()}
        if data:
            expressions |= _of_data(model, values)
            inputs |= {model[name]: model[name].type(name=name) for name in data}
            lengths = {model.dim_lengths[dim]: at for dim, at in dims.items()}
            inputs |= {
                x: inputs[model[name]].shape[axis].astype(x.dtype)
                for x, (name, axis) in lengths.items()
            }
        self.graphs = Graphs(expressions, inputs, model.check_bounds, data)

        names = tuple(sorted(values))
        self._kinds, self._known = self._survey(names)
        shapes = tuple(self._start[name].shape for name in names)
        free_shapes = tuple(free_start[name].shape for name in names)
        structure = jax.tree.structure(dict.fromkeys(names, 0))
        self.layout = Layout(structure, names, shapes, free_shapes, dtype)
        self.constraints: tuple[Constraint, ...] | Computed = tuple(self._known.values())
        if len(self._known) < len(names):
            self.constraints = Computed(self._constraints_at, self.constraints_for)

    def _survey(self, names: tuple[str, ...]) -> tuple[dict[str, type], dict[str, Constraint]]:
        """The kind of each constraint, and those that depend on no variable."""
        found: dict[str, Constraint] = {}
        position = {name: self._types[name] for name in names}
        trace(lambda at: found.update({n: self._constraint(n, at) for n in names}), position)
        known = {
            name: constraint for name, constraint in found.items() if not is_traced(constraint)
        }
        return {name: type(constraint) for name, constraint in found.items()}, known

    def _constraint(self, name: str, position: Values) -> Constraint:
        return self._supports[name].constraint(self.graphs, position, self._types)

    def constraints_for(self, position: Values) -> tuple[Constraint, ...]:
        return tuple(self._constraint(name, position) for name in self.layout.names)

    def _constraints_at(self, point: Array) -> tuple[Constraint, ...]:
        free = self.layout.structure.unflatten(self.layout.split(point))
        position: Values = {}
        for name in self._variables:  # Parents come first.
            position[name] = self._constraint(name, position).constrain(free[name])[0]
        return self.constraints_for(position)

    def _values(self, variables: list[Variable], part: str, position: Values) -> Values:
        names = [variable.name for variable in variables]
        values = self.graphs([(name, part) for name in names], position)
        return dict(zip(names, map(jnp.asarray, values), strict=True))

    def log_joint(self, position: Values) -> Array:
        """With all constants, and without Jacobians."""
        return self._total(
            self._values(self.model.basic_RVs + self.model.potentials, _TERM, position)
        )

    def with_data(self, data: Values) -> "Expressions":
        """For other values, known or traced, of the data that are inputs."""
        other = copy.copy(self)
        other.graphs = self.graphs.with_data(data)
        return other

    def shapes(self, position: Values) -> dict[str, tuple[int, ...]]:
        """Those that the data give the free variables."""
        found = (
            self.graphs([(name, _SHAPE) for name in position], position) if self.graphs.data else []
        )
        return {name: tuple(map(int, shape)) for name, shape in zip(position, found, strict=False)}

    def everything(self, position: Values) -> tuple[Array, Values, Values, Values]:
        """In one pass: the log joint, the deterministics, the likelihood's terms and its data."""
        model = self.model
        groups = [
            (model.basic_RVs + model.potentials, _TERM),
            (model.deterministics, _DETERMINISTIC),
        ]
        groups.append((model.observed_RVs if self.graphs.data else [], _OBSERVED))
        keys = [(variable.name, part) for variables, part in groups for variable in variables]
        found = dict(zip(keys, map(jnp.asarray, self.graphs(keys, position)), strict=True))
        terms, derived, observed = (
            {x.name: found[x.name, part] for x in own} for own, part in groups
        )
        return self._total(terms), derived, {name: terms[name] for name in observed}, observed

    def _total(self, terms: Values) -> Array:
        sums = {name: term.sum() for name, term in terms.items()}
        prior = sum(sums.pop(name) for name in self._variables)
        # Inside its support only rounding makes a prior infinite, as far out in an LKJ one.
        prior = jnp.where(prior == jnp.inf, jnp.nan, prior)
        return jnp.asarray(sum(sums.values(), prior), self.layout.dtype)

    def prior_masses(self, variable: Variable) -> np.ndarray | None:
        """For each entry, over the range of its transform. None unless they are independent."""
        name, constraint = variable.name, self._known.get(variable.name)
        start = {key: value.astype(self.layout.dtype) for key, value in self._start.items()}
        term = trace(
            lambda own: self._values([variable], _TERM, start | {name: own})[name], start[name]
        )
        if (
            type(constraint) not in (Constraint, Bounds)
            or term.code.outputs.shape != start[name].shape
        ):
            return None
        assert constraint is not None
        return integrals(term.map, constraint, start[name])

    def derive(self, position: Values) -> Values:
        """The deterministics."""
        return self._values(self.model.deterministics, _DETERMINISTIC, position)

    def find_starts(self, space: ModelSpace) -> tuple[Values, Values, Region]:
        """PyMC's initial point, unconstrained zero, and the region of the prior."""
        names, origin = self.layout.names, self.layout.origin[None]
        zero = self.layout.structure.unflatten(space.constrain_rows(origin))  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            regions = list(map(self._region_of, names))
        return self._start, zero, jax.tree.map(lambda *parts: np.concatenate(parts), *regions)

    def _region_of(self, name: str) -> Region:
        constraint = self._known.get(name)
        typical: Any = self._typical[name].astype(self.layout.dtype)
        is_simple = type(constraint) in (Constraint, Bounds)
        if constraint is None or not is_simple or typical.size > MAX_SWEPT_SIZE:
            unknown: Any = np.full(self.layout.sizes[name], np.nan, typical.dtype)
            return Region(unknown, unknown)
        spread: Any = prior_spread(self.model, self._variables[name], self._typical)
        return region_of_prior(constraint, typical, spread)

    def guess_latent(self) -> Guess:
        """By the rule for NumPyro's sites."""
        constrained = [name for name, kind in self._kinds.items() if kind is not Constraint]
        dependent = [name for name, v in self._variables.items() if parents_of(self.model, v)]
        return guess_latent(self.layout, constrained, dependent)

    def record(self) -> Record:
        """The labels and the data, as PyMC's samplers store them."""
        coords, dims = self.model.coords, self.model.named_vars_to_dims
        terms = functools.partial(self._values, self.model.observed_RVs, _TERM)
        return Record(
            {name: tuple(axes) for name, axes in dims.items()},
            {name: _as_vector(labels) for name, labels in coords.items() if labels is not None},
            *_observed_and_constants(self.model),
            # With x64 off, unpickling would round JAX's arrays.
            jax.device_get(trace(terms, self.layout.types)) if self.model.observed_RVs else None,
        )


def _as_vector(labels: Any) -> np.ndarray:
    """NumPy would make a matrix of the tuples of a MultiIndex."""
    has_tuples = any(isinstance(label, tuple) for label in labels)
    return np.fromiter(labels, object) if has_tuples else np.array(labels)


def _starting_values(model: Any) -> list[Values]:
    """The initial point, its unconstrained form, and the point that the priors alone suggest."""
    has_initvals = any(value is not None for value in model.rvs_to_initial_values.values())
    forms = [(False, True), (True, True)] + [(False, False)] * has_initvals
    graphs = [initial_values(model, is_transformed=t, uses_initvals=u) for t, u in forms]
    values = iter(evaluate([graph for form in graphs for graph in form]))
    points = [{variable.name: next(values) for variable in model.free_RVs} for _ in forms]
    return points if has_initvals else [*points, points[0]]


def _shaped_like(variable: Variable, example: np.ndarray) -> Variable:
    """JAX needs every shape before it has any value."""
    return variable.type.clone(shape=example.shape)(name=variable.name)


def _of_data(model: Any, values: Values) -> dict[Any, Variable]:
    """The observed values and the free variables' shapes, which change with the data."""
    import pytensor.tensor as pt
    from pymc.logprob.utils import replace_rvs_by_values
    from pymc.pytensorf import constant_fold

    known = {variable: values[variable.name] for variable in model.free_RVs}
    found = {
        (variable.name, _OBSERVED): model.rvs_to_values[variable] for variable in model.observed_RVs
    }
    shapes = constant_fold([variable.shape for variable in known], raise_not_constant=False)
    found |= {(x.name, _SHAPE): pt.as_tensor(shape) for x, shape in zip(known, shapes, strict=True)}
    return dict(
        zip(found, replace_rvs_by_values(list(found.values()), rvs_to_values=known), strict=True)
    )


def _expressions(model: Any, values: Values, supports: dict[str, Support]) -> dict[Any, Variable]:
    """All that will be computed, in terms of the free variables' `values`."""
    from pymc.logprob.basic import transformed_conditional_logp
    from pymc.logprob.utils import replace_rvs_by_values

    known = model.rvs_to_values | {variable: values[variable.name] for variable in model.free_RVs}
    terms = transformed_conditional_logp(model.basic_RVs, rvs_to_values=known, rvs_to_transforms={})
    others = {(variable.name, _TERM): variable for variable in model.potentials}
    others |= {(variable.name, _DETERMINISTIC): variable for variable in model.deterministics}
    for support in supports.values():
        others |= support.expressions
    keys = [*((variable.name, _TERM) for variable in model.basic_RVs), *others]
    graphs = [*terms, *replace_rvs_by_values(list(others.values()), rvs_to_values=known)]
    return dict(zip(keys, graphs, strict=True))
