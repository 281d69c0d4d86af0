"""A NumPyro model, for any data set."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._adapters import numpyro_sites as sites_of
from iterlap_jax._adapters.family import (
    Family,
    OtherParametersError,
    Parts,
    Reference,
    Wishes,
    check_signature,
    reference_of,
)
from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.numpyro import open_model
from iterlap_jax._adapters.numpyro_density import Density
from iterlap_jax._adapters.numpyro_sites import Site
from iterlap_jax._model.arguments import Call
from iterlap_jax._unstable.numpyro import is_imputed, is_numpyros_own, step_of


class NumPyroFamily(Family):
    """The data sets are its keyword arguments."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.function = model
        self._cached_log_prob = jax.jit(lambda prior, value: prior.log_prob(value))

    def check_names(self, names: list[str]) -> None:
        check_signature(self.function, 0, names)

    def open(self, call: Call, wishes: Wishes) -> Reference:
        reference = reference_of(open_model(call.function, (), call.kwargs), wishes)
        assert reference.record is not None
        return reference._replace(record=dataclasses.replace(reference.record, coords={}))

    def parts(self, call: Call, position: Values) -> Parts:
        def value_at(site: Site) -> Any:
            name, shape = site["name"], site["fn"].shape(site["kwargs"]["sample_shape"])
            if name not in position:
                raise OtherParametersError(f"has a further one, {name!r}")
            if step_of(site) is None and shape != position[name].shape:
                raise OtherParametersError(
                    f"has the shape {shape} for {name!r}, not {position[name].shape}"
                )
            return sites_of.lookup(position, site)

        sites = sites_of.run_model(call, value_at)
        if lacking := sorted(set(position) - set(sites_of.continuous_sites(sites))):
            raise OtherParametersError(f"lacks {lacking[0]!r}")
        for name, value in position.items():
            if (shape := np.shape(sites[name]["value"])) != value.shape:
                raise OtherParametersError(f"has the shape {shape} for {name!r}, not {value.shape}")
        density = Density(call, sites, position)
        is_summed = bool(sites_of.discrete_sites(sites))
        sites = density.sites_at(position) if is_summed else sites
        parts = Parts(
            None,
            tuple(sites_of.constraint_of(sites[name]) for name in sorted(position)),
            {name: jnp.asarray(sites[name]["value"]) for name in density.derived},
        )
        if is_summed or any(is_imputed(name, sites) for name in sites):
            return parts._replace(log_joint=density(position))

        # The model is traced once for each length of its data, so one run must serve for all.
        terms = {name: self._log_prob(x) for name, x in sites.items() if x["type"] == "sample"}
        scaled = (
            x if sites[name]["scale"] is None else sites[name]["scale"] * x
            for name, x in terms.items()
        )
        parts = parts._replace(log_joint=sum(map(jnp.sum, scaled)))
        names = [name for name, site in sites.items() if sites_of.is_observation(site)]
        # Which rows a mask leaves is not known while the data are traced.
        if any(sites_of.unmask(sites[name]["fn"])[1] for name in names):
            return parts
        observed = {name: jnp.asarray(sites[name]["value"]) for name in names}
        kept = [*names, *position]
        return parts._replace(terms={name: terms[name] for name in kept}, observed=observed)

    def _log_prob(self, site: Site) -> Any:
        """Priors have the same shapes at every length, so JAX can reuse their traces."""
        if site["is_observed"] or not is_numpyros_own(site["fn"]):
            return site["fn"].log_prob(site["value"])
        with jax.disable_jit(False):
            return self._cached_log_prob(site["fn"], site["value"])
