"""Fits among the user's meshes, in a process with two devices."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import iterlap_jax as il
from iterlap_jax._numerics.compiling import on_rows
from tests.settings import QUICK_COMPILING

ROWS = np.random.default_rng(0).normal(size=(4, 8)).astype(np.float32)


def logdensity(mean, y):
    return norm.logpdf(mean) + norm.logpdf(y, mean).sum()


def named_axis(mean, y):
    return logdensity(mean, jax.lax.with_sharding_constraint(jnp.asarray(y), jax.P("rows")))


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)


def check(axis_type):
    from tests.helpers import normal_mean_answers

    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    rows, row = jax.device_put((ROWS, ROWS[0]), jax.NamedSharding(mesh, jax.P("rows")))
    exact = [normal_mean_answers(y, 1)[0] for y in ROWS]

    def batch(rows):
        return il.fit_batch(logdensity, 0.0, args=(rows,), method=il.Laplace())

    def check_all():
        key = jax.random.key(1)
        fits = il.fit(logdensity, 0.0, args=(row,), key=key), il.fit_numpyro(model, args=(row,))
        fits += (il.fit_numpyro(model, args=(row,), latent=("mean",)),)
        for fit in fits:
            assert fit.log_evidence == pytest.approx(exact[0], abs=0.01)
            assert jnp.isfinite(jax.tree.leaves(fit.sample(key, 3))[0]).all()
            assert "Reliable" in fit.summary()
        np.testing.assert_allclose(batch(rows).log_evidence, exact, atol=0.01)

    check_all()
    with jax.set_mesh(mesh):
        check_all()
        if axis_type is jax.sharding.AxisType.Explicit:
            with pytest.raises(ValueError, match=r"AxisType\.Auto"):
                jax.jit(batch)(rows)
        else:
            # Each evaluation sums across devices. A long queue of those could deadlock.
            for chains in [None] * 20 + [True]:
                fit = il.fit(named_axis, 0.0, args=(ROWS[0],), chains=chains)
                assert fit.log_evidence == pytest.approx(exact[0], abs=0.01)
        mapped = jax.vmap(lambda y: il.fit(logdensity, 0.0, args=(y,), method=il.Laplace()))
        np.testing.assert_allclose(mapped(ROWS).log_evidence, exact, atol=0.01)
    print(axis_type.name)


def check_committed_data():
    """Small work must not follow its data to a device whose precision it has not asked for."""
    home, other = jax.devices()
    seen = []

    def scaled(data, rows):
        jax.debug.inspect_array_sharding(data, callback=lambda own: seen.extend(own.device_set))
        return data * rows

    on_rows(scaled, jax.device_put(ROWS[0], other), ROWS, 4)
    assert seen == [home]


if __name__ == "__main__":
    # `tests.helpers` starts JAX, so it is imported after this.
    jax.config.update("jax_num_cpu_devices", 2)
    for name, value in QUICK_COMPILING.items():
        jax.config.update(name, value)
    check_committed_data()
    check(jax.sharding.AxisType.Explicit)
    check(jax.sharding.AxisType.Auto)
