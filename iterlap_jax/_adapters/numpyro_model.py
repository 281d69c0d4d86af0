"""A NumPyro model, traced into a log density, a space and two starts."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._adapters.model import TracedModel, Values, offsets_among
from iterlap_jax._adapters.numpyro_density import Density
from iterlap_jax._adapters.numpyro_record import known_parts, record_of
from iterlap_jax._adapters.numpyro_sites import (
    Model,
    Site,
    constraint_of,
    continuous_sites,
    discrete_sites,
    is_standard_normal,
    lookup,
    run_model,
    switches_of,
)
from iterlap_jax._checks import is_traced
from iterlap_jax._model.arguments import Call, trace_call
from iterlap_jax._model.constraints import Constraint, frozen
from iterlap_jax._model.density import flat_log_density, generic_point
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.model_space import Computed, model_space
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import Program, trace, types_of
from iterlap_jax._model.region import MAX_SWEPT_SIZE, Region, region_of_prior
from iterlap_jax._results.record import Record
from iterlap_jax._running.choice import Guess, guess_latent
from iterlap_jax._unstable.numpyro import is_imputed, is_reparametrised


class _Survey(NamedTuple):
    """What the first run of a model shows. Its traced values are no longer usable."""

    sites: dict[str, Site]
    layout: Layout
    constrained: list[str]  # The continuous sites whose support is not the real line.
    constraints: tuple[Constraint, ...] | None  # None if the model computes them.
    # From zero to the positions at unconstrained zero and at the prior means, and to the region.
    starts: Program
    substituted: list[str]


def trace_model(call: Call) -> tuple[TracedModel, list[str]]:
    """The model as it is now, and the latent sites that came with a value."""

    def evaluate(form: Call, traced: tuple[_Survey, TracedModel]) -> Array:
        survey, model = traced
        density = Density(form, survey.sites, survey.layout.types)
        point = jnp.asarray(generic_point(survey.layout.origin))
        return flat_log_density(density, model.space, point)

    survey, model = trace_call(call, _trace_form, evaluate)
    return model, survey.substituted


def _trace_form(model: Call) -> tuple[_Survey, TracedModel]:
    survey = _survey(model)
    layout, position = survey.layout, survey.layout.types
    if survey.constraints is None and discrete_sites(survey.sites):
        _check_supports(model, survey)
    density = Density(model, survey.sites, position)

    def derive(position: Values) -> Values:
        sites = density.sites_at(position)
        return {name: sites[name]["value"] for name in density.derived}

    def constraints_at(point: Array) -> tuple[Constraint, ...]:
        free = layout.structure.unflatten(layout.split(point))
        sites = run_model(model, lambda site: constraint_of(site).constrain(lookup(free, site))[0])
        return _constraints(sites, layout.names)

    def constraints_for(position: Values) -> tuple[Constraint, ...]:
        return _constraints(run_model(model, functools.partial(lookup, position)), layout.names)

    def record() -> Record:
        offsets = [
            name
            for name in layout.names
            if is_standard_normal(survey.sites[name]) or is_reparametrised(name, survey.sites)
        ]
        found = record_of(model, survey.sites, position, density)
        return dataclasses.replace(found, offsets=offsets_among(offsets, space))

    def oracle(as_written: Program) -> Oracle:
        if density.summation is None:
            return Oracle(as_written)
        by_cases = density.summation.log_density_by_cases
        return Oracle(trace(functools.partial(flat_log_density, by_cases, space), layout.origin))

    constraints = survey.constraints or Computed(constraints_at, constraints_for)
    space = model_space(layout, constraints, derive if density.derived else None, {})
    return survey, TracedModel(
        space,
        trace(density, position),
        _improper(model, survey.sites, position),
        lambda: survey.starts.call_compiled(np.zeros((), layout.dtype)),
        functools.partial(_guess_latent, model, survey, position),
        record,
        model.data,
        oracle,
        density.summation,
        tuple(density.undrawn),
    )


def _improper(model: Model, sites: dict[str, Site], position: Values) -> tuple[str, ...]:
    # What `obs_mask` leaves without a density, `Density` gives one.
    names = [name for name in (*position, *discrete_sites(sites)) if not is_imputed(name, sites)]
    switches = known_parts(model, sites, names, position, switches_of)
    return tuple(name for name in names if not all(np.all(x == 1) for x in switches[name]))


def _check_supports(model: Model, survey: _Survey) -> None:
    """Raise if one moves with a site that is summed out. A map to the real line cannot follow."""
    layout, discrete = survey.layout, discrete_sites(survey.sites)

    def supports(values: Values) -> dict[str, list[Array]]:
        ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), layout.types)
        sites = run_model(model, functools.partial(lookup, ones), values)
        return {name: jax.tree.leaves(constraint_of(sites[name])) for name in layout.names}

    code = trace(supports, {name: types_of(survey.sites[name]["value"]) for name in discrete}).code
    for name, varies in code.output_structure.unflatten(code.varying_outputs()).items():
        if any(varies):
            raise ValueError(
                f"the support of site {name!r} depends on a discrete site, which is summed out. "
                "Give it a fixed support, and scale or shift it afterwards"
            )


def _guess_latent(model: Model, survey: _Survey, position: Values) -> Guess:
    vectors = [name for name, size in survey.layout.sizes.items() if size > 1]

    def priors(position: Values) -> dict[str, list[Array]]:
        sites = run_model(model, functools.partial(lookup, position))
        leaves = {name: jax.tree.leaves(sites[name]["fn"]) for name in vectors}
        return {name: list(filter(is_traced, found)) for name, found in leaves.items()}

    varies = {}
    if vectors:
        code = trace(priors, position).code
        varies = code.output_structure.unflatten(code.varying_outputs())
    dependent = [name for name in varies if any(varies[name])]
    return guess_latent(survey.layout, survey.constrained, dependent)


def _constraints(sites: dict[str, Site], names: tuple[str, ...]) -> tuple[Constraint, ...]:
    return tuple(constraint_of(sites[name]) for name in names)


def _prior_figure(site: Site, name: str, like: Array) -> Array:
    """An attribute of a site's prior, such as its mean, shaped `like` its value; else NaN."""
    prior = site["fn"]
    while True:
        try:
            return jnp.broadcast_to(jnp.asarray(getattr(prior, name), like.dtype), like.shape)
        except Exception:
            # Some distributions have no moments, or none that can be traced.
            if name == "mean" or not hasattr(prior, "base_dist"):
                return jnp.full_like(like, np.nan)
            prior = prior.base_dist


def _region_of(site: Site) -> Region:
    """Drawing from the prior itself would compile for longer than a small fit takes."""
    value = site["value"]
    if value.size > MAX_SWEPT_SIZE:
        return region_of_prior(constraint_of(site), value, jnp.full_like(value, np.nan))
    sd = jnp.sqrt(_prior_figure(site, "variance", value))
    # A Cauchy prior has no sd, but it has a scale.
    sd = jnp.where(jnp.isfinite(sd), sd, 3 * _prior_figure(site, "scale", value))
    return region_of_prior(constraint_of(site), value, sd)


def _survey(model: Model) -> _Survey:
    dtype = jax.dtypes.canonicalize_dtype(float)
    sites: dict[str, Site] = {}
    substituted: set[str] = set()
    constraints: list[Constraint] = []

    # `zero` is traced, so whatever depends on a latent site is too.
    def at_zero(zero: Array, site: Site) -> Array:
        if site["value"] is not None:
            substituted.add(site["name"])
        constraint, shape = constraint_of(site), site["fn"].shape(site["kwargs"]["sample_shape"])
        return constraint.constrain(jnp.full(constraint.free_shape(shape), zero))[0]

    def at_prior_mean(zero: Array, site: Site) -> Array:
        fallback, constraint = at_zero(zero, site), constraint_of(site)
        mean = _prior_figure(site, "mean", fallback)
        is_usable = jnp.isfinite(mean).all() & jnp.all(constraint.contains(mean))
        return jnp.where(is_usable, mean, fallback)

    def starts(zero: Array) -> tuple[Values, Values, Region]:
        sites.update(run_model(model, functools.partial(at_zero, zero)))
        at_means = run_model(model, functools.partial(at_prior_mean, zero))
        names = continuous_sites(sites)
        if not names:
            raise ValueError(
                f"the model has no continuous latent site; its sites are {list(sites)}"
            )
        # Once the trace has ended, nothing may compute with a site's bounds.
        constraints[:] = _constraints(sites, tuple(names))
        regions = [_region_of(at_means[name]) for name in names]
        return (
            {name: sites[name]["value"] for name in names},
            {name: at_means[name]["value"][None] for name in names},
            Region(*map(jnp.concatenate, zip(*regions, strict=True))),
        )

    program, names = trace(starts, np.zeros((), dtype)), tuple(continuous_sites(sites))
    shapes = tuple(sites[name]["value"].shape for name in names)
    free_shapes = tuple(c.free_shape(shape) for c, shape in zip(constraints, shapes, strict=True))
    layout = Layout(jax.tree.structure(dict.fromkeys(names, 0)), names, shapes, free_shapes, dtype)
    known = None if is_traced(constraints) else tuple(map(frozen, constraints))
    pairs = zip(names, constraints, strict=True)
    constrained = [name for name, constraint in pairs if type(constraint) is not Constraint]
    return _Survey(sites, layout, constrained, known, program, sorted(substituted))
