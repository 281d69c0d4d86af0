"""Other libraries' samplers, each one jitted function from a key and data to draws."""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal

NUM_DRAWS = 4000
WARMUP_STEPS = 1000
_NUM_PATHS = 8
_SVI_STEPS = 10_000

Density = Callable[[Array, Any], Array]
Sampler = Callable[[Array, Any], Array]


def nuts(logdensity_fn: Density, dim: int) -> Sampler:
    """BlackJAX NUTS: one chain after dense window adaptation."""

    def sample(key: Array, data: Any) -> Array:
        def density(u: Array) -> Array:
            return logdensity_fn(u, data)

        warmup_key, key = jax.random.split(key)
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            density,
            is_mass_matrix_diagonal=False,
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        (state, parameters), _ = warmup.run(warmup_key, jnp.zeros(dim), WARMUP_STEPS)
        kernel = blackjax.nuts(density, **parameters)

        def step(state: Any, key: Array) -> tuple[Any, Array]:
            state, _ = kernel.step(key, state)
            return state, state.position

        return lax.scan(step, state, jax.random.split(key, NUM_DRAWS))[1]

    return jax.jit(sample)


def pathfinder(logdensity_fn: Density, dim: int) -> Sampler:
    """BlackJAX multi-path Pathfinder from Stan's starts, uniform on (-2, 2)."""

    def sample(key: Array, data: Any) -> Array:
        start_key, path_key, key = jax.random.split(key, 3)
        starts = jax.random.uniform(start_key, (_NUM_PATHS, dim), minval=-2, maxval=2)
        algorithm = blackjax.multipathfinder(lambda u: logdensity_fn(u, data))
        state, _ = algorithm.init(path_key, starts, num_samples=200, maxiter=100)
        return algorithm.sample(key, state, NUM_DRAWS)

    return jax.jit(sample)


def auto_normal(logdensity_fn: Density, dim: int) -> Sampler:
    """NumPyro's AutoMultivariateNormal: Adam with a decaying rate, 4 particles a step."""

    def model(data: Any) -> None:
        u = numpyro.sample("u", dist.ImproperUniform(dist.constraints.real, (), (dim,)))
        numpyro.factor("density", logdensity_fn(u, data))

    def sample(key: Array, data: Any) -> Array:
        guide = AutoMultivariateNormal(
            model, init_loc_fn=init_to_value(values={"u": jnp.zeros(dim)})
        )
        rate = optax.cosine_decay_schedule(0.05, _SVI_STEPS, alpha=0.01)
        svi = SVI(model, guide, optax.adam(rate), Trace_ELBO(num_particles=4))
        fit_key, key = jax.random.split(key)
        state = lax.scan(
            lambda state, _: svi.stable_update(state, data),
            svi.init(fit_key, data),
            length=_SVI_STEPS,
        )[0]
        return guide.get_posterior(svi.get_params(state)).sample(key, (NUM_DRAWS,))

    return jax.jit(sample)
