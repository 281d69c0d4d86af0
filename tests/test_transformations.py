"""A fit inside other programs: jit, vmap, scan, grad and export."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import iterlap_jax as il
from tests.helpers import KEY

DATA = np.array([1.3, -2.1, 0.4], np.float32)


def random_effects(effects, log_scale, data):
    return norm.logpdf(effects, 0, jnp.exp(log_scale)).sum() + norm.logpdf(data, effects).sum()


def exact_evidence(log_scale, data):
    return norm.logpdf(data, 0, jnp.sqrt(1 + jnp.exp(2 * log_scale))).sum()


def evidence(log_scale, data, **options):
    return il.fit(random_effects, np.zeros(3), args=(log_scale, data), **options).log_evidence


@pytest.mark.slow
def test_optax_learns_a_hyperparameter_under_jit_scan_and_grad():
    optimizer = optax.sgd(0.3)

    def step(carry, key):
        log_scale, state = carry
        value, gradients = jax.value_and_grad(evidence, (0, 1))(log_scale, DATA, key=key)
        update, state = optimizer.update(-gradients[0], state)
        return (log_scale + update, state), (log_scale, value, gradients)

    start = jnp.float32(1), optimizer.init(1.0)
    path, values, gradients = jax.jit(lambda keys: jax.lax.scan(step, start, keys)[1])(
        jax.random.split(KEY, 25)
    )
    expected = jax.vmap(jax.value_and_grad(exact_evidence, (0, 1)), (0, None))(path, DATA)
    np.testing.assert_allclose(values, expected[0], atol=1e-3)
    for found, exact in zip(gradients, expected[1], strict=True):
        np.testing.assert_allclose(found, exact, atol=0.08)
    assert np.exp(2 * path[-10:].mean()) == pytest.approx(np.mean(DATA**2) - 1, abs=0.05)


@pytest.mark.slow
def test_eager_derivatives_reach_closed_over_values_and_bounds():
    def log_integral(high):
        # The integral of x^high from 0 to high.
        constraints, method = il.interval(0, high), il.Laplace()
        fit = il.fit(lambda x: high * jnp.log(x), 0.5, constraints=constraints, method=method)
        return fit.log_evidence

    assert jax.grad(log_integral)(2.0) == pytest.approx(np.log(2) + 1.5 - 1 / 3, abs=0.02)


@pytest.mark.parametrize(
    "method", [il.Laplace(), il.IterLap(), il.ModIterLap(), il.RefinedIterLap()]
)
def test_export_for_cuda(method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def program(data):
        fit = il.fit(
            lambda *args: random_effects(*args), np.ones(3), args=(0.0, data), method=method
        )
        draws = fit.mixture.sample(KEY, 7)
        return fit, fit.log_prob(draws[0]), fit.mixture.covariance()

    exported = jax.export.export(jax.jit(lambda d: jax.tree.leaves(program(d))), platforms=["cuda"])
    text = exported(DATA).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    assert "cusolver" in text and "lapack" not in text and "callback" not in text


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="elsewhere precision is always full")
@pytest.mark.parametrize("setting, is_full", [(None, True), ("default", False)])
def test_a_trace_on_a_cpu_asks_for_full_precision_unless_told_not_to(setting, is_full):
    with jax.default_matmul_precision(setting):
        text = jax.jit(lambda data: evidence(0.0, data, method=il.Laplace())).lower(DATA).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert {"HIGHEST" in product for product in products} == {is_full}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="elsewhere precision is always full")
def test_a_plain_call_on_a_cpu_leaves_products_on_the_fast_path():
    settings = set()

    def log_density(effects):
        settings.add(jax.config.jax_default_matmul_precision)
        return random_effects(effects, 0.0, DATA)

    il.fit(log_density, np.zeros(3), method=il.Laplace())
    assert settings == {"default"}


def test_a_million_rows_are_evaluated_a_few_points_at_a_time():
    def program(rows):
        return il.fit(
            lambda x, rows: -jnp.sum(jnp.log1p((rows @ x) ** 2)), np.ones(3), args=(rows,)
        )

    text = jax.jit(program).lower(jax.ShapeDtypeStruct((10**6, 3), jnp.float32)).as_text()
    sizes = [
        np.prod(list(map(int, s.split("x")))) for s in re.findall(r"tensor<([\dx]+)xf32>", text)
    ]
    assert max(sizes) <= 4 * 10**6
