"""The plates, observations and pointwise likelihood of a NumPyro model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.numpyro_density import Density
from iterlap_jax._adapters.numpyro_sites import (
    Model,
    Site,
    batch_shape_of,
    is_latent,
    is_observation,
    log_prob_of,
    lookup,
    run_model,
    unmask,
)
from iterlap_jax._checks import is_traced
from iterlap_jax._model.program import trace
from iterlap_jax._results.record import Record


def record_of(model: Model, sites: dict[str, Site], position: Values, density: Density) -> Record:
    """`sites` is an earlier trace of the model, and `position` shows the shapes of its values."""
    dims = {
        name: _dims_of(site)
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic") and site.get("cond_indep_stack")
    }
    names = [name for name, site in sites.items() if is_observation(site)]
    unobserved = [
        name for name, site in sites.items() if is_latent(site) or site["type"] == "deterministic"
    ]
    data = known_parts(model, sites, names, position, lambda s: [s["value"], *unmask(s["fn"])[1]])
    observed = {name: parts[0] for name, parts in data.items() if parts[0] is not None}
    # ArviZ cannot leave out a row that has no likelihood, so masked rows are dropped.
    kept = {}
    for name, (value, *masks) in data.items():
        shape, known = batch_shape_of(sites[name]), [mask for mask in masks if mask is not None]
        counts = functools.reduce(np.logical_and, known, np.ones(shape, bool))
        if counts.shape == shape and not counts.all():
            kept[name], dims[name] = counts, (f"{name}_row",)
            if value is not None:
                whole = np.broadcast_to(value, shape + sites[name]["fn"].event_shape)
                observed[name] = whole[counts]

    def terms(position: Values) -> Values:
        found = {
            name: log_prob_of(site["fn"], site["value"])
            for name, site in density.sites_at(position).items()
            if is_observation(site) or is_latent(site)
        }
        return found | {name: found[name][mask] for name, mask in kept.items()}

    coords = {f"{name}_row": np.flatnonzero(mask) for name, mask in kept.items()}
    # A discrete site that is not drawn can tie the observations together.
    pointwise = None if density.undrawn else trace(terms, position)
    return Record(dims, coords, observed, {}, pointwise, True, tuple(unobserved))


def known_parts(
    model: Model,
    sites: dict[str, Site],
    names: list[str],
    position: Values,
    parts_of: Callable[[Site], list[Any]],
) -> dict[str, list[Any]]:
    """The values of some parts of some sites; None for one that depends on the parameters."""

    def parts(sites: dict[str, Site]) -> dict[tuple[str, int], Any]:
        return {(name, at): x for name in names for at, x in enumerate(parts_of(sites[name]))}

    def sites_at(position: Values) -> dict[str, Site]:
        return run_model(model, functools.partial(lookup, position))

    data = parts(sites)
    if computed := [key for key, part in data.items() if is_traced(part)]:
        program = trace(lambda at: list(map(parts(sites_at(at)).get, computed)), position)
        zeros = {name: np.zeros(leaf.shape, leaf.dtype) for name, leaf in position.items()}
        results = program.call_compiled(zeros), program.code.varying_outputs()
        for key, value, varies in zip(computed, *results, strict=True):
            data[key] = None if varies or is_traced(value) else value
    found: dict[str, list[Any]] = {name: [] for name in names}
    for (name, _), part in data.items():
        found[name].append(None if part is None else np.array(part))
    return found


def _dims_of(site: Site) -> tuple[str | None, ...]:
    shape = batch_shape = getattr(site["value"], "shape", ())
    if site["type"] == "sample":
        batch_shape = batch_shape_of(site)
        shape = batch_shape + site["fn"].event_shape
    plates = {(frame.dim, frame.size): frame.name for frame in site["cond_indep_stack"]}
    axes = enumerate(batch_shape, -len(batch_shape))
    return (*map(plates.get, axes), *[None] * (len(shape) - len(batch_shape)))
