"""Run a NumPyro model at chosen values, and read its sites."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from iterlap_jax._adapters.model import Values
from iterlap_jax._checks import require
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex, Transformed
from iterlap_jax._unstable.numpyro import (
    RUNNING_A_MODEL,
    Site,
    is_centring,
    is_factor,
    is_imputed,
    is_reversed,
    is_stacked,
    marking_reversals,
    mask_of,
    step_of,
)

Model = Callable[[], Any]


def _numpyro() -> Any:
    return require("numpyro", "numpyro")


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_discrete(site: Site) -> bool:
    return _is_latent(site) and site["fn"].support.is_discrete


def has_discrete_sites(trace: dict[str, Site]) -> bool:
    """Whether any site is summed out."""
    return any(map(_is_discrete, trace.values()))


def is_observation(site: Site) -> bool:
    """Whether a site holds data. A `factor` holds none."""
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not is_factor(site)


def switches_of(site: Site) -> list[Any]:
    """Flags that all hold if a site's prior integrates to one: it is not flat, masked or scaled."""
    kinds, prior = _numpyro().distributions, site["fn"]
    flags = [] if site["scale"] is None else [site["scale"] == 1]
    while hasattr(prior, "base_dist"):
        flags += [mask_of(prior)] if isinstance(prior, kinds.MaskedDistribution) else []
        prior = prior.base_dist
    return [*flags, not isinstance(prior, kinds.ImproperUniform)]


def constraint_of(site: Site) -> Constraint:
    """Our own constraint where there is one, since those can be saved."""
    distributions = _numpyro().distributions
    kinds, support = distributions.constraints, site["fn"].support
    while isinstance(support, kinds.independent):
        support = support.base_constraint
    named = (kinds.real, Constraint), (kinds.simplex, Simplex), (kinds.ordered_vector, Ordered)
    for known, constraint in named:
        if type(support) is type(known):
            return constraint()
    is_bounded = isinstance(support, (kinds.greater_than, kinds.less_than, kinds.interval))
    if is_bounded and type(support) is not type(kinds.softplus_positive):
        limits = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
        return Bounds(*(_along_steps(limit, site) for limit in limits))
    try:
        return Transformed(distributions.biject_to(support))
    except NotImplementedError as error:
        raise ValueError(
            f"site {site['name']!r} has the support {support}, with no map from the real numbers"
        ) from error


def _along_steps(limit: Any, site: Site) -> Any:
    """NumPyro's `scan` stacks a bound, but does not line its steps up with those of the value."""
    if not (is_stacked(site) and np.ndim(limit)):
        return limit
    missing = np.ndim(site["value"]) - np.ndim(limit)
    return limit.reshape(len(limit), *[1] * missing, *limit.shape[1:])


def run_model(model: Model, value_at: Callable[[Site], Any], label: Any = 0) -> dict[str, Site]:
    """The model's trace, with `value_at(site)` at its continuous latent sites.

    Each discrete one takes the first of its values, plus `label`.
    """
    handlers = _numpyro().handlers

    def substitute(site: Site) -> Any:
        _check_site(site)
        if _is_discrete(site):
            # Any value will do: the density sums over them, and the draws leave them out.
            first = site["fn"].enumerate_support(expand=False)[0] + label
            return jnp.broadcast_to(first, site["fn"].shape(site["kwargs"]["sample_shape"]))
        return value_at(site) if _is_latent(site) else None

    seeded = handlers.substitute(
        handlers.seed(marking_reversals(model), 0), substitute_fn=substitute
    )
    with RUNNING_A_MODEL:
        return handlers.trace(seeded).get_trace()


def _check_site(site: Site) -> None:
    name, problem = site.get("name"), None
    # As in NumPyro's samplers, a reparametrisation keeps its first degree of centring.
    if site["type"] == "mutable" or (site["type"] == "param" and not is_centring(site)):
        problem = f"is a {site['type']} site: give it a prior with numpyro.sample, or a constant"
    elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        problem = "is a subsampled plate, which makes the density random: use all the data"
    elif _is_latent(site) and isinstance(site["fn"], _numpyro().distributions.Delta):
        problem = "is a point mass: use numpyro.deterministic"
    elif _is_discrete(site) and not site["fn"].has_enumerate_support:
        problem = "is a discrete latent variable that cannot be enumerated: sum it out by hand"
    if problem:
        raise ValueError(f"site {name!r} {problem}")


def lookup(values: Values, site: Site) -> Any:
    """A site's entry; inside NumPyro's `scan`, that of the current step."""
    step, value = step_of(site), values[site["name"]]
    return value if step is None else jnp.asarray(value)[-1 - step if is_reversed(site) else step]


def log_joint(model: Model, position: Values, trace: dict[str, Site]) -> Array:
    """The log density at constrained values, with discrete latent sites summed out.

    `trace` is any earlier trace of the model.
    """
    in_steps = {name: x[::-1] if is_reversed(trace[name]) else x for name, x in position.items()}
    with RUNNING_A_MODEL:
        total = _log_density(model, in_steps, trace)
    filled = [name for name in trace if is_imputed(name, trace)]
    sites = run_model(model, functools.partial(lookup, position)) if filled else {}
    return sum((_log_fillers(sites[name]) for name in filled if _is_latent(sites[name])), total)


def _log_density(model: Model, position: Values, trace: dict[str, Site]) -> Array:
    numpyro = _numpyro()
    seeded = numpyro.handlers.seed(model, 0)
    discrete = [name for name, site in trace.items() if _is_discrete(site)]
    if not discrete:
        return numpyro.infer.util.log_density(seeded, (), {}, position)[0]
    for site in trace.values():
        _check_plates(site, discrete[0])
    try:
        from numpyro.contrib import funsor
    except ImportError as error:
        raise ImportError(
            f"site {discrete[0]!r} is discrete, and summing it out needs `pip install funsor`"
        ) from error
    frames = [frame for site in trace.values() for frame in site.get("cond_indep_stack", ())]
    first_free_axis = min((frame.dim for frame in frames if frame.dim is not None), default=0) - 1
    enumerated = funsor.enum(funsor.config_enumerate(seeded), first_free_axis)
    return funsor.log_density(enumerated, (), {}, position)[0]


def batch_shape_of(site: Site) -> tuple[int, ...]:
    """The shape of a sample site's log probabilities."""
    shape = np.shape(site["value"])
    own = shape[: len(shape) - site["fn"].event_dim]
    return np.broadcast_shapes(site["fn"].batch_shape, own)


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


def unmask(distribution: Any) -> tuple[Any, Any]:
    """A distribution without its masks, and the masks. An entry counts where all of them hold."""
    kinds, masks = _numpyro().distributions, []
    while isinstance(distribution, kinds.MaskedDistribution | kinds.ExpandedDistribution):
        masks += (
            [mask_of(distribution)] if isinstance(distribution, kinds.MaskedDistribution) else []
        )
        distribution = distribution.base_dist
    return distribution, masks


def _log_fillers(site: Site) -> Array:
    """A density that integrates to one, for the entries of a site that `obs_mask` discards.

    NumPyro makes every response latent, and gives those of the observed rows no density at all.
    """
    (prior, masks), value = unmask(site["fn"]), site["value"]
    is_missing = functools.reduce(jnp.logical_and, masks, jnp.bool_(True))
    distributions = _numpyro().distributions
    if _is_discrete(site):
        terms = jnp.full(value.shape, -math.log(len(prior.enumerate_support(expand=False))))
    else:
        transform = distributions.biject_to(prior.support)
        free = transform.inv(value)
        log_jacobians = transform.log_abs_det_jacobian(free, value)
        terms = norm.logpdf(free).reshape(*log_jacobians.shape, -1).sum(axis=-1) - log_jacobians
    return jnp.where(is_missing, 0, terms).sum()


def continuous_sites(trace: dict[str, Site]) -> list[str]:
    """The names of the sites that are fitted."""
    return sorted(
        name for name, site in trace.items() if _is_latent(site) and not _is_discrete(site)
    )


def deterministic_sites(trace: dict[str, Site]) -> list[str]:
    """Deterministic sites up to the first discrete one, on which later ones may depend."""
    names = []
    for name, site in trace.items():
        if _is_discrete(site):
            break
        if site["type"] == "deterministic":
            names.append(name)
    return names
