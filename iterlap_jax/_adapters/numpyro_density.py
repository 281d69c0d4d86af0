"""The log density of a NumPyro model, with its discrete sites summed out, and their draws."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.numpyro_sites import (
    Model,
    Site,
    batch_shape_of,
    discrete_sites,
    is_latent,
    log_prob_of,
    lookup,
    run_model,
    support_of,
    unmask,
)
from iterlap_jax._checks import require
from iterlap_jax._model.discrete.summation import Conditional, Summation, TooManyError
from iterlap_jax._model.program import types_of
from iterlap_jax._unstable.numpyro import RUNNING_A_MODEL, is_imputed, is_reversed, is_stacked


class Density:
    """`sites` is any earlier trace of the model, and `position` shows the shapes of its values.

    Attributes:
        undrawn: Discrete sites in a chain or a hierarchy of their own. Funsor sums those out.
    """

    def __init__(self, model: Model, sites: dict[str, Site], position: Values) -> None:
        self._model, self._sites, self.summation = model, sites, None
        self.undrawn = discrete_sites(sites)
        if self.undrawn and not any(is_stacked(sites[name]) for name in self.undrawn):
            types = {name: types_of(sites[name]["value"]) for name in self.undrawn}
            normalised = [name for name in types if _is_normalised(name, sites)]
            try:
                self.summation = Summation(self._conditional, types_of(position), types, normalised)
                self.undrawn = []
            except TooManyError as error:
                if not _suits_funsor(error, sites):
                    raise

    def __call__(self, position: Values) -> Array:
        """At constrained values."""
        if self.summation is not None:
            return self.summation.log_density(position)
        sites = self._sites
        in_steps = {
            name: x[::-1] if is_reversed(sites[name]) else x for name, x in position.items()
        }
        with RUNNING_A_MODEL:
            total = _numpyros_log_density(self._model, in_steps, sites)
        filled = [name for name in sites if is_imputed(name, sites) and is_latent(sites[name])]
        now = run_model(self._model, functools.partial(lookup, position)) if filled else {}
        return sum((_log_fillers(now[name]).sum() for name in filled), total)

    def sites_at(self, position: Values) -> dict[str, Site]:
        """The model's trace, with the discrete values that go with this draw."""
        drawn = None if self.summation is None else self.summation.draw(position)
        return run_model(self._model, functools.partial(lookup, position), drawn)

    @property
    def derived(self) -> list[str]:
        """The discrete and the deterministic sites, up to the first that is not drawn."""
        names, discrete = [], discrete_sites(self._sites)
        for name, site in self._sites.items():
            if name in self.undrawn:
                break
            names += [name] if site["type"] == "deterministic" or name in discrete else []
        return names

    def _conditional(self, position: Values, values: Values) -> Conditional:
        sites = run_model(self._model, functools.partial(lookup, position), values)
        densities = {}
        for name, site in sites.items():
            if site["type"] != "sample":
                continue
            is_filled = is_imputed(name, sites) and is_latent(site)
            # Where a response is known, a discrete stand-in for it sums to one.
            prior = unmask(site["fn"])[0] if is_filled and name in values else site["fn"]
            term = log_prob_of(prior, site["value"])
            densities[name] = term if site["scale"] is None else site["scale"] * term
            if is_filled and name not in values:
                densities[name] += _log_fillers(site)
        return Conditional(densities, {}, {name: _limits_of(sites[name]) for name in values})


def _is_normalised(name: str, sites: dict[str, Site]) -> bool:
    site = sites[name]
    return site["scale"] is None and (is_imputed(name, sites) or not unmask(site["fn"])[1])


def _limits_of(site: Site) -> tuple[Any, Any]:
    support = support_of(site)
    if type(support) is type(require("numpyro", "numpyro").distributions.constraints.boolean):
        return 0, 1
    if support.event_dim:
        return -np.inf, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _suits_funsor(error: TooManyError, sites: dict[str, Site]) -> bool:
    """Whether the sum is small one site at a time, with no site read from outside its plates."""

    def plates(name: str) -> set[str]:
        return {frame.name for frame in sites[name]["cond_indep_stack"]}

    pairs = [(parent, child) for child, parents in error.parents.items() for parent in parents]
    return (
        error.has_small_factors
        and len({parent for parent, _ in pairs}) > 1
        and all(plates(parent) <= plates(child) for parent, child in pairs)
        and all(sites[parent]["fn"].has_enumerate_support for parent, _ in pairs)
    )


def _numpyros_log_density(model: Model, position: Values, sites: dict[str, Site]) -> Array:
    numpyro = require("numpyro", "numpyro")
    seeded, discrete = numpyro.handlers.seed(model, 0), discrete_sites(sites)
    if not discrete:
        return numpyro.infer.util.log_density(seeded, (), {}, position)[0]
    for name in discrete:
        if not sites[name]["fn"].has_enumerate_support:
            raise ValueError(
                f"cannot sum out {name!r}: it has no finite range, and its model has a chain of "
                "discrete sites. Truncate it, or sum it out by hand"
            )
    for site in sites.values():
        _check_plates(site, discrete[0])
    try:
        from numpyro.contrib import funsor
    except ImportError as error:
        raise ImportError(
            f"site {discrete[0]!r} is discrete and tied to others, so summing it out needs "
            "`pip install funsor`"
        ) from error
    frames = [frame for site in sites.values() for frame in site.get("cond_indep_stack", ())]
    first_free_axis = min((frame.dim for frame in frames if frame.dim is not None), default=0) - 1
    enumerated = funsor.enum(funsor.config_enumerate(seeded), first_free_axis)
    return funsor.log_density(enumerated, (), {}, position)[0]


def _check_plates(site: Site, discrete: str) -> None:
    """Enumeration would take an axis without a plate for the values of a discrete site."""
    if site["type"] != "sample":
        return
    shape, plated = batch_shape_of(site), {frame.dim for frame in site["cond_indep_stack"]}
    # The first axis of a site inside `scan` counts its steps.
    for axis in range(is_stacked(site) - len(shape), 0):
        if shape[axis] > 1 and axis not in plated:
            raise ValueError(
                f"site {site['name']!r} has the batch shape {shape}, but no plate for axis {axis}. "
                f"Summing out the discrete site {discrete!r} needs one: add a numpyro.plate, or "
                "use .to_event"
            )


def _log_fillers(site: Site) -> Array:
    """A density that integrates to one, for the entries of a site that `obs_mask` discards.

    NumPyro makes every response latent, and gives those of the observed rows no density at all.
    """
    (prior, masks), value = unmask(site["fn"]), site["value"]
    is_missing = functools.reduce(jnp.logical_and, masks, jnp.bool_(True))
    distributions = require("numpyro", "numpyro").distributions
    if prior.support.is_discrete:
        terms = jnp.full(value.shape, -math.log(len(prior.enumerate_support(expand=False))))
    else:
        transform = distributions.biject_to(prior.support)
        free = transform.inv(value)
        log_jacobians = transform.log_abs_det_jacobian(free, value)
        terms = norm.logpdf(free).reshape(*log_jacobians.shape, -1).sum(axis=-1) - log_jacobians
    return jnp.where(is_missing, 0, terms)
