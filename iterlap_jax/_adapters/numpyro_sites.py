"""Run a NumPyro model at chosen values, and read its sites."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from iterlap_jax._adapters.model import Values
from iterlap_jax._checks import is_traced, require
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex, Transformed
from iterlap_jax._unstable.numpyro import (
    RUNNING_A_MODEL,
    Site,
    is_centring,
    is_factor,
    is_reversed,
    is_stacked,
    marking_reversals,
    mask_of,
    step_of,
)

Model = Callable[[], Any]


def _numpyro() -> Any:
    return require("numpyro", "numpyro")


def is_latent(site: Site) -> bool:
    """Whether a site is random and not observed."""
    return site["type"] == "sample" and not site["is_observed"]


def _is_discrete(site: Site) -> bool:
    return is_latent(site) and site["fn"].support.is_discrete


def discrete_sites(trace: dict[str, Site]) -> list[str]:
    """The names of the sites that are summed out."""
    return [name for name, site in trace.items() if _is_discrete(site)]


def is_observation(site: Site) -> bool:
    """Whether a site holds data. A `factor` holds none."""
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not is_factor(site)


def switches_of(site: Site) -> list[Any]:
    """Give factors that are all 1 if a site's prior is not flat, masked or scaled.

    It computes nothing, since the site's values may belong to a trace that has ended.
    """
    kinds, prior = _numpyro().distributions, site["fn"]
    flags = [] if site["scale"] is None else [site["scale"]]
    while hasattr(prior, "base_dist"):
        flags += [mask_of(prior)] if isinstance(prior, kinds.MaskedDistribution) else []
        prior = prior.base_dist
    return [*flags, not isinstance(prior, kinds.ImproperUniform)]


def support_of(site: Site) -> Any:
    """That of its entries, however they are grouped into events."""
    support = site["fn"].support
    while isinstance(support, _numpyro().distributions.constraints.independent):
        support = support.base_constraint
    return support


def is_standard_normal(site: Site) -> bool:
    """Whether its prior is written as such."""
    kinds, prior = _numpyro().distributions, site["fn"]
    while isinstance(prior, kinds.ExpandedDistribution | kinds.Independent):
        prior = prior.base_dist
    is_known = type(prior) is kinds.Normal and not is_traced(prior)
    return is_known and not np.any(prior.loc) and bool(np.all(np.equal(prior.scale, 1)))


def constraint_of(site: Site) -> Constraint:
    """Our own constraint where there is one, since those run on NumPy."""
    distributions = _numpyro().distributions
    kinds, support = distributions.constraints, support_of(site)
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


def run_model(
    model: Model, value_at: Callable[[Site], Any], discrete: Values | None = None
) -> dict[str, Site]:
    """The model's trace, with `value_at(site)` at its continuous latent sites.

    The others have their values in `discrete`, or without it their least.
    """
    handlers = _numpyro().handlers

    def substitute(site: Site) -> Any:
        _check_site(site)
        if _is_discrete(site) and discrete is not None:
            return lookup(discrete, site)
        if _is_discrete(site):
            zeros = jnp.zeros(site["fn"].shape(site["kwargs"]["sample_shape"]), int)
            return jnp.asarray(site["fn"].support.feasible_like(zeros), int)
        return value_at(site) if is_latent(site) else None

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
    elif is_latent(site) and isinstance(site["fn"], _numpyro().distributions.Delta):
        problem = "is a point mass: use numpyro.deterministic"
    if problem:
        raise ValueError(f"site {name!r} {problem}")


def lookup(values: Values, site: Site) -> Any:
    """A site's entry; inside NumPyro's `scan`, that of the current step."""
    step, value = step_of(site), values[site["name"]]
    return value if step is None else jnp.asarray(value)[-1 - step if is_reversed(site) else step]


def log_prob_of(distribution: Any, value: Any) -> Any:
    """NumPyro would compare a NumPy value with a traced bound, such as a count, in NumPy."""
    is_numpy = isinstance(value, np.ndarray | np.generic)
    return distribution.log_prob(jnp.asarray(value) if is_numpy else value)


def batch_shape_of(site: Site) -> tuple[int, ...]:
    """The shape of a sample site's log probabilities."""
    shape = np.shape(site["value"])
    own = shape[: len(shape) - site["fn"].event_dim]
    return np.broadcast_shapes(site["fn"].batch_shape, own)


def unmask(distribution: Any) -> tuple[Any, Any]:
    """A distribution without its masks, and the masks. An entry counts where all of them hold."""
    kinds, masks = _numpyro().distributions, []
    while isinstance(distribution, kinds.MaskedDistribution | kinds.ExpandedDistribution):
        masks += (
            [mask_of(distribution)] if isinstance(distribution, kinds.MaskedDistribution) else []
        )
        distribution = distribution.base_dist
    return distribution, masks


def continuous_sites(trace: dict[str, Site]) -> list[str]:
    """The names of the sites that are fitted."""
    return sorted(
        name for name, site in trace.items() if is_latent(site) and not _is_discrete(site)
    )
