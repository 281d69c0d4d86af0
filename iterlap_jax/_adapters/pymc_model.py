"""A PyMC model, traced into a log density of its variables on their own scales."""

import collections
import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.dtypes import canonicalize_dtype

from iterlap_jax._adapters.bambi import PLAIN, Conventions
from iterlap_jax._adapters.model import TracedModel, Values
from iterlap_jax._adapters.pymc_backend import Graphs, Variable
from iterlap_jax._adapters.pymc_discrete import is_discrete
from iterlap_jax._adapters.pymc_graphs import (
    DETERMINISTIC,
    LIMITS,
    OBSERVED,
    SHAPE,
    TERM,
    expressions_of,
    of_data,
    shaped_like,
    starting_values,
    without_ties,
)
from iterlap_jax._adapters.pymc_oracle import PyMCOracle
from iterlap_jax._adapters.pymc_priors import (
    check_has_density,
    integrals,
    is_improper,
    parents_of,
    prior_spread,
)
from iterlap_jax._adapters.pymc_record import data_of, record_of
from iterlap_jax._adapters.pymc_supports import Support
from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Bounds, Constraint
from iterlap_jax._model.discrete.summation import Conditional, Summation
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.model_space import Computed, ModelSpace, model_space, move_intercepts
from iterlap_jax._model.program import trace
from iterlap_jax._model.region import MAX_SWEPT_SIZE, Region, region_of_prior
from iterlap_jax._model.space import Space
from iterlap_jax._results.record import Record
from iterlap_jax._running.choice import Guess, guess_latent


def float_type_of(model: Any) -> np.dtype:
    """The precision of a model's free variables, once it is known that they can be fitted."""
    continuous = [variable for variable in model.free_RVs if not is_discrete(variable)]
    if not continuous:
        raise ValueError(
            f"the model has no free variable that is continuous; it has {list(model.named_vars)}"
        )
    return np.result_type(*(variable.dtype for variable in continuous))


def trace_model(model: Any, conventions: Conventions = PLAIN) -> TracedModel:
    """The model with its data as they are now."""
    return traced_model(Expressions(model, conventions, {}, {}))


def traced_model(frozen: "Expressions") -> TracedModel:
    """The model must still hold the data of its expressions."""
    model, layout = frozen.model, frozen.layout
    improper = [
        variable.name
        for variable in model.free_RVs
        if not is_discrete(variable)
        and is_improper(model, variable, functools.partial(frozen.prior_masses, variable))
    ]
    derive = frozen.derive if frozen.derives else None
    space = model_space(layout, frozen.constraints, derive, frozen.conventions.centring)
    return TracedModel(
        space,
        trace(frozen.log_joint, layout.types),
        tuple(improper),
        functools.partial(frozen.find_starts, space),
        frozen.guess_latent,
        functools.partial(frozen.record, space),
        functools.partial(data_of, model),
        lambda _: frozen.oracle(space),
        frozen.summation,
    )


class Expressions:
    """Those of a model, as JAX functions of a position.

    The `pm.Data` named in `data` stay inputs of the graphs, and give their lengths to `dims`.
    """

    def __init__(
        self, model: Any, conventions: Conventions, data: Values, dims: dict[str, tuple[str, int]]
    ) -> None:
        self.model, self.conventions, dtype = model, conventions, float_type_of(model)
        self._variables = {x.name: x for x in model.free_RVs if not is_discrete(x)}
        for variable in self._variables.values():
            check_has_density(model, variable)
        self._reported = [x for x in model.deterministics if x.name not in conventions.unreported]
        self._start, free_start, self._typical = starting_values(model)
        self._discrete = {
            x.name: jax.ShapeDtypeStruct(self._start[x.name].shape, canonicalize_dtype(x.dtype))
            for x in filter(is_discrete, model.free_RVs)
        }
        self.derives = bool(self._reported or self._discrete)
        values = {variable.name: variable.type(name=variable.name) for variable in model.free_RVs}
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
        expressions = expressions_of(model, values, self._supports)
        self._inputs = values
        self._terms = {name: graph for (name, part), graph in expressions.items() if part == TERM}
        inputs = {v: shaped_like(v, x) for v, x in examples.items()}
        if data:
            expressions |= of_data(model, values)
            inputs |= {model[name]: model[name].type(name=name) for name in data}
            lengths = {model.dim_lengths[dim]: at for dim, at in dims.items()}
            inputs |= {
                x: inputs[model[name]].shape[axis].astype(x.dtype)
                for x, (name, axis) in lengths.items()
            }
        checks: dict[Any, Variable] = {}
        if self._discrete and model.check_bounds:
            expressions, checks = without_ties(expressions, [values[x] for x in self._discrete])
        self.graphs = Graphs(expressions | checks, inputs, model.check_bounds, data)
        self._checks = [key for key in checks if not np.all(self.graphs.constant(key))]
        self._check_supports()

        names = tuple(sorted(self._variables))
        self._kinds, self._known = self._survey(names)
        shapes = tuple(self._start[name].shape for name in names)
        free_shapes = tuple(free_start[name].shape for name in names)
        structure = jax.tree.structure(dict.fromkeys(names, 0))
        self.layout = Layout(structure, names, shapes, free_shapes, dtype)
        self.constraints: tuple[Constraint, ...] | Computed = tuple(self._known.values())
        if len(self._known) < len(names):
            self.constraints = Computed(self._constraints_at, self.constraints_for)
        self.summation = self._summed()
        if self._discrete:
            self._check_indices()

    def _check_indices(self) -> None:
        """JAX would take the nearest entry for one out of range, but known values are checked."""
        keys = [(variable.name, TERM) for variable in self.model.basic_RVs + self.model.potentials]
        for values in self.summation.extremes:
            graphs = self.graphs.with_data(self.graphs.data | values)
            trace(functools.partial(graphs, keys), self.layout.types)

    def _check_supports(self) -> None:
        """Raise if one moves with a discrete variable. A map to the real line cannot follow."""
        for name, support in self._supports.items() if self._discrete else ():
            limits = [key for key in support.expressions if key[1] != "log_jacobian"]
            if limits and (found := self._discrete.keys() & self.graphs.inputs_of(*limits)):
                raise ValueError(
                    f"the support of {name!r} depends on {min(found)!r}, which is discrete and "
                    "summed out. Give it a fixed support, and scale or shift it afterwards"
                )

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

    def _centred(self, position: Values) -> Values:
        return move_intercepts(position, self.conventions.centring, 1)

    def _all_values(self, position: Values) -> Values:
        """Of the model's free variables, with the discrete ones that go with this draw."""
        centred = self._centred(position)
        return centred | self.summation.draw(centred) if self._discrete else centred

    def _summed(self) -> Any:
        types = self._discrete
        return Summation(self._conditional, self.layout.types, types, [*types]) if types else None

    def _conditional(self, position: Values, discrete: Values) -> Conditional:
        values, checks = position | discrete, collections.defaultdict(list)
        terms = self._values(self.model.basic_RVs + self.model.potentials, TERM, values)
        flags_of_all = self.graphs(self._checks, values)
        for (name, _), flags in zip(self._checks, flags_of_all, strict=True):
            checks[name].append(flags)
        limits = {name: self.graphs([(name, x) for x in LIMITS], values) for name in discrete}
        priors = {name: _unless_infinite(terms[name]) for name in self._variables}
        return Conditional(terms | priors, dict(checks), limits)

    def log_joint(self, position: Values) -> Array:
        """With all constants, and without Jacobians."""
        if self._discrete:
            return self.summation.log_density(self._centred(position))
        variables = self.model.basic_RVs + self.model.potentials
        return self._total(self._values(variables, TERM, self._centred(position)))

    def with_data(self, data: Values) -> "Expressions":
        """For other values, known or traced, of the data that are inputs."""
        other = copy.copy(self)
        other.graphs = self.graphs.with_data(data)
        other.summation = other._summed()
        return other

    def shapes(self, position: Values) -> dict[str, tuple[int, ...]]:
        """Those that the data give the free variables."""
        keys = [(name, SHAPE) for name in position]
        found = self.graphs(keys, self._start | position) if self.graphs.data else []
        return {name: tuple(map(int, shape)) for name, shape in zip(position, found, strict=False)}

    def everything(self, position: Values) -> tuple[Array, Values, Values, Values]:
        """In one pass: the log joint, what is derived, the pointwise terms and the data."""
        model, values = self.model, self._all_values(position)
        groups = [
            (model.basic_RVs + model.potentials, TERM),
            (model.deterministics, DETERMINISTIC),
        ]
        groups.append((model.observed_RVs if self.graphs.data else [], OBSERVED))
        keys = [(variable.name, part) for variables, part in groups for variable in variables]
        found = dict(zip(keys, map(jnp.asarray, self.graphs(keys, values)), strict=True))
        terms, derived, observed = (
            {x.name: found[x.name, part] for x in own} for own, part in groups
        )
        total = self.log_joint(position) if self._discrete else self._total(terms)
        derived |= {name: values[name] for name in self._discrete}
        return total, derived, {name: terms[name] for name in (*observed, *values)}, observed

    def _total(self, terms: Values) -> Array:
        sums = {name: term.sum() for name, term in terms.items()}
        prior = _unless_infinite(sum(sums.pop(name) for name in self._variables))
        return jnp.asarray(sum(sums.values(), prior), self.layout.dtype)

    def prior_masses(self, variable: Variable) -> np.ndarray | None:
        """For each entry, over the range of its transform. None unless they are independent."""
        name, constraint = variable.name, self._known.get(variable.name)
        start = self._start | {x: self._start[x].astype(self.layout.dtype) for x in self._variables}
        term = trace(
            lambda own: self._values([variable], TERM, start | {name: own})[name], start[name]
        )
        if (
            type(constraint) not in (Constraint, Bounds)
            or term.code.outputs.shape != start[name].shape
        ):
            return None
        assert constraint is not None
        return integrals(term.map, constraint, start[name])

    def derive(self, position: Values) -> Values:
        """The discrete variables and the deterministics."""
        values = self._all_values(position)
        drawn = {name: values[name] for name in self._discrete}
        return drawn | self._values(self._reported, DETERMINISTIC, values)

    def find_starts(self, space: ModelSpace) -> tuple[Values, Values, Region]:
        """PyMC's initial point, unconstrained zero, and the region of the prior."""
        names, origin = self.layout.names, self.layout.origin[None]
        zero = self.layout.structure.unflatten(space.constrain_rows(origin))  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            regions = list(map(self._region_of, names))
        start = move_intercepts({x: self._start[x] for x in names}, self.conventions.centring, -1)
        return start, zero, jax.tree.map(lambda *parts: np.concatenate(parts), *regions)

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

    def oracle(self, space: Space) -> PyMCOracle:
        """Give PyMC's own log density, with the data that the model holds when it is evaluated."""
        variables = self.model.basic_RVs + self.model.potentials
        in_jax = functools.partial(self._values, variables, TERM)
        return PyMCOracle(space, self.summation, self._terms, self._inputs, in_jax)

    def record(self, space: ModelSpace) -> Record:
        """With the terms of all random variables."""
        terms = functools.partial(self._values, self.model.basic_RVs, TERM)
        program = trace(lambda position: terms(self._all_values(position)), self.layout.types)
        return record_of(self.model, self.conventions, space, program)


def _unless_infinite(prior: Any) -> Array:
    """Inside its support only rounding makes a prior infinite, as far out in an LKJ one."""
    return jnp.where(prior == jnp.inf, jnp.nan, prior)
