"""How a fit runs: what compiles and when, what the paths share, and what the caches hold."""

import gc
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iterlap_jax as il
from iterlap_jax._numerics import compiling
from tests.helpers import KEY, assert_trees_close
from tests.shared_fit import ARGS, CONSTRAINTS, POSITION, logdensity, rough_fit

SMALL = il.Laplace(num_scouts=0, diagnostic_draws=512)


def bowl_at(centre):
    return lambda x: -jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("method", [il.RefinedIterLap(), il.Laplace()])
def test_a_first_fit_with_its_summary_and_draws_compiles_only_the_density(method, compilations):
    def logdensity(p):
        return -jnp.sum(p["x"] ** 2) - 99 * jnp.log(p["scale"]) ** 2

    size = method.max_components
    position, constraints = {"x": np.ones(size), "scale": 1.0}, {"scale": il.positive}
    fit = il.fit(logdensity, position, constraints=constraints, key=KEY, method=method)
    assert "Reliable" in fit.summary() and fit.sample(KEY, 4000)["x"].shape == (4000, size)
    # Its values, its gradients, and the oracle.
    assert len(compilations) == 3


@pytest.mark.parametrize(
    "wide", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["float32", "float64"]
)
def test_both_paths_give_the_same_fit_in_the_same_types(wide):
    # Under x64, a float32 position shows whether NumPy's own promotions leak into the result.
    position = jax.tree.map(np.float64 if wide else np.float32, POSITION)
    with jax.enable_x64(True):
        at_once, compiled = (
            il.fit(logdensity, position, args=ARGS, constraints=CONSTRAINTS, jit=jit)
            for jit in (False, True)
        )
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(at_once))
    types = [
        jax.tree.map(lambda x: (x.shape, x.dtype), jax.tree.leaves(f)) for f in (at_once, compiled)
    ]
    assert types[0] == types[1] and jax.tree.structure(at_once) == jax.tree.structure(compiled)
    assert_trees_close(at_once.mixture, compiled.mixture, atol=0.01)
    assert float(at_once.log_evidence) == pytest.approx(float(compiled.log_evidence), abs=1e-3)


def test_a_fit_works_while_jit_is_disabled():
    with jax.disable_jit():
        fit = il.fit(lambda x: -x * x / 8, 1.0, method=SMALL)
    assert fit.log_evidence == pytest.approx(0.5 * np.log(8 * np.pi), abs=1e-3)


def test_a_costly_density_is_evaluated_a_few_points_at_a_time():
    rows = np.random.default_rng(0).normal(3, 1, 200_000).astype(np.float32)
    fit = il.fit(lambda x, rows: -jnp.mean((rows - x) ** 2), 0.0, args=(rows,), method=SMALL)
    assert fit.log_evidence == pytest.approx(0.5 * np.log(np.pi) - rows.var(), abs=1e-3)


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(3), jax.random.key(1, impl="rbg")])
def test_a_key_gives_the_same_draws_with_and_without_compiling(key):
    compiled = jax.jit(lambda fit, key: fit.sample(key, 1000))(rough_fit(), key)
    assert_trees_close(rough_fit().sample(key, 1000), compiled, rtol=1e-4)
    assert rough_fit().sample(key, 0)["shares"].shape == (0, 3)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_draws_are_those_of_jax_random(wide):
    with jax.enable_x64(wide):
        draws = il.GaussianMixture([1.0], np.zeros((1, 3)), np.eye(3)[None]).sample(KEY, 5000)
        expected = jax.random.normal(KEY, (5000, 4))[:, 1:]
    np.testing.assert_allclose(draws, expected, rtol=1e-9 if wide else 1e-4)


def test_a_fit_and_the_caches_keep_no_data_alive():
    centre = jnp.ones(3)
    watched = weakref.ref(centre)
    fit = il.fit(bowl_at(centre), np.zeros(3), method=SMALL)
    del centre
    gc.collect()
    assert fit.reliable and watched() is None


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory mappings")
@pytest.mark.slow
def test_ever_new_models_hold_the_mappings_level(monkeypatch):
    monkeypatch.setattr(compiling.SMALL_PROGRAMS, "capacity", 4)

    def mappings_after(sizes):
        for size in sizes:
            il.fit(bowl_at(np.ones(size)), 0.0, method=SMALL)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    level = mappings_after(range(2, 6))
    # Each model that stayed compiled would add about 25.
    assert mappings_after(range(6, 22)) < level + 100
