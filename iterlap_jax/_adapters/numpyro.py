"""Fit NumPyro models, and hand fits back to NumPyro."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
from jax import Array

from iterlap_jax._adapters.model import TracedModel, Values, prepare
from iterlap_jax._adapters.numpyro_model import trace_model
from iterlap_jax._checks import (
    check_args,
    check_callable,
    check_integer,
    is_traced,
    require,
)
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.program import Program
from iterlap_jax._results.result import Fit, check_mixture, check_single
from iterlap_jax._running.fit import DEFAULT_METHOD, execute
from iterlap_jax._running.inputs import read_options
from iterlap_jax._running.meshes import gathered, outside_meshes


def fit_numpyro(
    model: Callable[..., Any],
    *,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    position: Values | None = None,
    starts: Values | None = None,
    progress: bool | None = None,
    warm_start: Fit | None = None,
    jit: bool | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Fit the posterior of a NumPyro model. Draws are dicts that include deterministic sites.

    Discrete latent sites with finite support are summed out, and then drawn given the rest.

    Args:
        model: Called as `model(*args, **kwargs)`.
        args: Data, passed on as it is. New values of the same shapes compile nothing.
        kwargs: Like `args`.
        key: As in `fit`.
        method: As in `fit`.
        position: Constrained starting values for some or all sites. The others start at 0 in
            unconstrained space.
        starts: More starts for all sites, with a leading axis. None means the prior means.
        progress: As in `fit`.
        warm_start: As in `fit`.
        jit: As in `fit`.
        latent: The sites to integrate out by nested Laplace approximation; `()` means none. None
            chooses them, and tries another choice if the fit is not reliable. It means none under
            a transformation, and for any method but `RefinedIterLap`.
        chains: As in `fit`.
        max_evaluations: As in `fit`.

    Raises:
        ValueError: Naming the site, for a `param` site, a subsampled plate, or a discrete latent
            site that cannot be summed out.
    """
    options = read_options(jit, progress, chains, max_evaluations)
    with outside_meshes():
        traced = open_model(model, args, kwargs)
        if traced.undrawn:
            warnings.warn(
                f"The discrete sites {', '.join(traced.undrawn)} are tied to each other, so they "
                "are summed out but not drawn, nor are the deterministic sites after them",
                stacklevel=2,
            )
        inputs, choice, origin = prepare(
            traced, key, method, [position], starts, warm_start, latent
        )
        return execute(inputs, options, choice, warm_start, origin)


def open_model(model: Any, args: Any, kwargs: Any) -> TracedModel:
    """Check a model and its data, and trace it."""
    require("numpyro", "numpyro")
    check_callable("model", model)
    if kwargs is not None and not isinstance(kwargs, dict):
        raise TypeError(f"kwargs must be a dict or None, got {type(kwargs).__name__}")
    call = gathered(Call(model, check_args(args), kwargs or {}))
    traced, substituted = trace_model(call)
    if substituted:
        warnings.warn(
            f"The sites {', '.join(substituted)} are given values but not observed, so they "
            "are fitted, as in NumPyro's samplers. To fix a site, use handlers.condition",
            stacklevel=3,
        )
    return traced


def numpyro_logdensity(
    model: Callable[..., Any], *, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
) -> Callable[[Values], Array]:
    """The model's log density of a dict of constrained values, as `importance_sample` needs."""
    traced = open_model(model, args, kwargs)
    layout = traced.space.layout

    def logdensity(log_joint: Program, position: Values) -> Array:
        leaves = layout.read({name: position[name] for name in layout.names}, "position")
        return log_joint.call_compiled(leaves)

    return jax.tree_util.Partial(logdensity, traced.log_joint)


def to_numpyro(fit: Fit) -> Any:
    """The mixture as a NumPyro distribution over the flat unconstrained vector.

    `fit.constrain` maps its values to positions.
    """
    distributions = require("numpyro.distributions", "numpyro")
    check_single(fit)
    check_mixture(fit)
    mixture = fit.mixture if is_traced(fit.mixture) else fit.mixture.trim()
    return distributions.MixtureSameFamily(
        distributions.Categorical(probs=mixture.weights, validate_args=False),
        distributions.MultivariateNormal(mixture.means, scale_tril=mixture.scale_tril),
    )


class NumPyroStart(NamedTuple):
    """What NumPyro's NUTS needs.

    Attributes:
        init_params: For `MCMC.run`: distinct unconstrained starts, with a leading axis if there
            are several chains.
        kernel_options: For `NUTS(model, **kernel_options)`: the mixture's covariance as a dense
            inverse mass matrix, and the flags without which NumPyro would discard it.
    """

    init_params: Any
    kernel_options: dict[str, Any]


def numpyro_nuts_start(key: Array, fit: Fit, num_chains: int = 1) -> NumPyroStart:
    """Starts and a mass matrix for NumPyro's NUTS, from a result of `fit_numpyro`."""
    check_single(fit)
    layout = fit._space.layout
    points = fit.mixture.sample(key, check_integer("num_chains", num_chains, 1))
    leaves = layout.split(points[0]) if num_chains == 1 else jax.vmap(layout.split)(points)
    options = {
        "inverse_mass_matrix": fit.mixture.covariance(),
        "dense_mass": True,
        "adapt_mass_matrix": False,
    }
    return NumPyroStart(layout.structure.unflatten(leaves), options)
