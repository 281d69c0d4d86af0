"""A fit as a proposal, as a start for NUTS, and as a variational algorithm in BlackJAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iterlap_jax._checks import check_args, check_integer, require
from iterlap_jax._numerics.loops import take_row
from iterlap_jax._results.draws import propose
from iterlap_jax._results.montecarlo import DEFAULT_DF, check_df, density_for
from iterlap_jax._results.positions import position_log_prob
from iterlap_jax._results.result import Fit, check_mixture, check_single
from iterlap_jax._running.fit import fit as fit_density


class BlackJaxStart(NamedTuple):
    """What `blackjax.nuts` needs, over the flat unconstrained vector.

    Attributes:
        logdensity_fn: The target with its Jacobian. `fit.constrain` maps the chain back.
        positions: Distinct starts, `[num_chains, d]`.
        inverse_mass_matrix: The mixture's covariance, `[d, d]`.
    """

    logdensity_fn: Callable[[Array], Array]
    positions: Array
    inverse_mass_matrix: Array


def blackjax_nuts_start(
    key: Array,
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    num_chains: int = 4,
    *,
    args: tuple[Any, ...] = (),
) -> BlackJaxStart:
    """Starts and a dense mass matrix for BlackJAX's NUTS or HMC."""
    density, dtype = density_for(fit, logdensity_fn, args), fit.mixture.means.dtype
    return BlackJaxStart(
        lambda point: density.call_compiled(jnp.asarray(point, dtype)),
        fit.mixture.sample(key, check_integer("num_chains", num_chains, 1)),
        fit.mixture.covariance(),
    )


def blackjax_irmh(
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    *,
    args: tuple[Any, ...] = (),
    df: float | None = DEFAULT_DF,
) -> Any:
    """`blackjax.irmh` over the user's positions, proposing from the fit with t tails of `df`.

    The chain holds a model's deterministic sites, whether or not its start does.
    """
    blackjax = require("blackjax", "blackjax")
    check_single(fit)
    check_mixture(fit)
    check_args(args)
    tails, space = check_df(df), fit._space

    def draw(key: Array) -> Any:
        return take_row(space.present(propose(fit.mixture, key, 1, tails)), 0)

    # BlackJAX passes the states at both ends of a move, and wants the density of the second.
    def log_proposal(_: Any, end: Any) -> Array:
        return position_log_prob(fit.mixture, space, space.read(end.position, "position"), tails)

    def target(position: Any) -> Array:
        value = logdensity_fn(position, *args)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    algorithm = blackjax.irmh(target, draw, log_proposal)

    # A state must have the structure and the types of a proposal.
    def init(position: Any, rng_key: Array | None = None) -> Any:
        leaves = [jnp.asarray(leaf)[None] for leaf in space.read(position, "position")]
        return algorithm.init(take_row(space.complete(leaves), 0), rng_key)

    return algorithm._replace(init=init)


def blackjax_vi(logdensity_fn: Callable[..., Any], **options: Any) -> Any:
    """A `blackjax.base.VIAlgorithm` whose state is the `Fit`. `options` are those of `fit`.

    As with BlackJAX's Pathfinder, `init(key, position)` does the whole fit and returns
    `(state, info)`, and `step` changes nothing. `info` is the fit's diagnostics. Unlike there,
    `sample` returns only the draws: their log q is `jax.vmap(state.log_prob)(draws)`.
    """
    base = require("blackjax.base", "blackjax")

    def init(rng_key: Array, position: Any) -> tuple[Fit, Any]:
        return step(rng_key, fit_density(logdensity_fn, position, key=rng_key, **options))

    def step(rng_key: Array, state: Fit) -> tuple[Fit, Any]:
        return state, state.diagnostics

    def sample(rng_key: Array, state: Fit, num_samples: int) -> Any:
        return state.sample(rng_key, num_samples)

    return base.VIAlgorithm(init, step, sample)
