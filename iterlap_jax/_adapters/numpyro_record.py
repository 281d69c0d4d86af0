"""The plates, observations and pointwise likelihood of a NumPyro model."""

import functools
from typing import Any

import numpy as np

from iterlap_jax._adapters.numpyro_sites import (
    Model,
    Site,
    batch_shape_of,
    has_discrete_sites,
    is_observation,
    lookup,
    run_model,
)
from iterlap_jax._checks import is_traced
from iterlap_jax._model.program import trace
from iterlap_jax._results.record import Record


def record_of(model: Model, sites: dict[str, Site], position: dict[str, Any]) -> Record:
    """`sites` is an earlier trace of the model, and `position` shows the shapes of its values."""
    dims = {
        name: _dims_of(site)
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic") and site.get("cond_indep_stack")
    }
    names = [name for name, site in sites.items() if is_observation(site)]
    values = {name: sites[name]["value"] for name in names}

    def terms(position: dict[str, Any]) -> dict[str, Any]:
        found = run_model(model, functools.partial(lookup, position))
        return {name: found[name]["fn"].log_prob(found[name]["value"]) for name in names}

    def computed_values(position: dict[str, Any]) -> dict[str, Any]:
        found = run_model(model, functools.partial(lookup, position))
        return {name: found[name]["value"] for name in names if is_traced(values[name])}

    if is_traced(values):
        program = trace(computed_values, position)
        varies = program.code.output_structure.unflatten(program.code.varying_outputs())
        zeros = {name: np.zeros(leaf.shape, leaf.dtype) for name, leaf in position.items()}
        values |= program.call_compiled(zeros)
        # What depends on the parameters, as a residual does, is no datum.
        values = {name: value for name, value in values.items() if not varies.get(name)}
    observed = {name: np.array(value) for name, value in values.items()}
    # Summing out a discrete site can tie the observations together.
    is_pointwise = bool(names) and not has_discrete_sites(sites)
    log_likelihood = trace(terms, position) if is_pointwise else None
    return Record(dims, {}, observed, {}, log_likelihood, dims_are_plates=True)


def _dims_of(site: Site) -> tuple[str | None, ...]:
    shape = batch_shape = np.shape(site["value"])
    if site["type"] == "sample":
        batch_shape = batch_shape_of(site)
        shape = batch_shape + site["fn"].event_shape
    plates = {(frame.dim, frame.size): frame.name for frame in site["cond_indep_stack"]}
    axes = enumerate(batch_shape, -len(batch_shape))
    return (*map(plates.get, axes), *[None] * (len(shape) - len(batch_shape)))
