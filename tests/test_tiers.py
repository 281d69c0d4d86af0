"""Members of one batch that need different tiers, and the choices for an accelerator."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special

import iterlap_jax as il
from iterlap_jax._fitting.lockstep import densities
from iterlap_jax._numerics import hardware
from iterlap_jax._running import tiers
from tests.helpers import KEY, ROOT, assert_moments, one_of, quietly

DENSITY, INDEX = one_of(
    normal=norm.logpdf,
    skewed=lambda x: x - jnp.exp(x),
    two_modes=lambda x: jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 20, 0.5)),
    edge=lambda x: jnp.where(x > 0, norm.logpdf(x), -jnp.inf),
    flat=lambda x: 0 * x,
)
# The log evidence, the mean and the sd.
ANSWERS = [
    (0, 0, 1),
    (0, -np.euler_gamma, np.pi / 6**0.5),
    (np.log(2), 10, 100.625**0.5),
    (-np.log(2), (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
]


@functools.cache
def unlike_members():
    return quietly(il.fit_batch, DENSITY, 0.5, args=(np.arange(5),))


def assert_all_right(fits, draws):
    assert fits.reliable.tolist() == [True] * 4 + [False] and (draws[INDEX["edge"]] > 0).all()
    for log_evidence, own, (log_z, mean, sd) in zip(
        fits.log_evidence, draws, ANSWERS, strict=False
    ):
        assert log_evidence == pytest.approx(log_z, abs=0.03)
        assert_moments(own, mean, sd)


def test_each_member_ends_in_the_tier_that_it_needs():
    fits = unlike_members()
    assert_all_right(fits, fits.sample(KEY, 10_000))
    assert fits.diagnostics.num_modes[INDEX["two_modes"]] == 2
    assert "1 member (4): the density" in fits.summary() and "hard edge" in fits[3].summary()


def test_such_a_batch_is_still_a_pytree():
    fits = unlike_members()
    keys = jax.random.split(KEY, 5)
    assert_all_right(fits, jax.jit(jax.vmap(lambda fit, key: fit.sample(key, 4000)))(fits, keys))
    edge = jax.tree.map(lambda leaf: leaf[3], fits)
    assert (edge.sample(KEY, 4000) > 0).all() and edge.summary() == fits[3].summary()


def test_such_a_batch_is_saved_whole(tmp_path):
    fits = unlike_members()
    il.save(tmp_path / "all.npz", fits)
    for other in il.load(tmp_path / "all.npz"), pickle.loads(pickle.dumps(fits)):
        np.testing.assert_array_equal(other.sample(KEY, 10_000), fits.sample(KEY, 10_000))
        assert other[3].summary() == fits[3].summary()


def assert_logs_of_gammas(fits, shapes):
    moments = special.digamma(shapes), special.polygamma(1, shapes) ** 0.5
    assert_moments(np.asarray(fits.sample(KEY, 4000)).T.reshape(-1, len(shapes)), *moments)


def test_a_file_of_version_5_loads():
    fits = il.load(ROOT / "tests" / "data" / "format_5.npz")
    assert fits.labels == ("mild", "skewed") and fits.drawn_by.tolist() == ["mixture", "chains"]
    np.testing.assert_allclose(fits.log_evidence, 0, atol=0.1)
    assert_logs_of_gammas(fits, np.array([300.0, 1.0]))
    assert "Hamiltonian chains" in fits["skewed"].summary()


@pytest.mark.slow
def test_members_that_no_mixture_suits_end_in_chains():
    def fit_logs(**options):
        return il.fit_batch(gammas, np.zeros(12), args=(shapes,), **options)

    shapes = np.array([300.0, 1.0])
    fits = fit_logs()
    assert fits.drawn_by.tolist() == ["mixture", "chains"] and "Chains drew 1" in fits.summary()
    np.testing.assert_allclose(fits.log_evidence, 12 * special.gammaln(shapes), atol=0.1)
    assert_logs_of_gammas(fits, shapes)
    with pytest.warns(il.UnreliableFitWarning, match="Chains made the draws"):
        fits.log_prob(np.zeros(12))
    assert quietly(fit_logs, chains=False).reliable.tolist() == [True, False]


def gammas(u, shapes):
    return jnp.sum(shapes * u - jnp.exp(u))


def test_a_new_batch_size_compiles_nothing(compilations, monkeypatch):
    monkeypatch.setattr(tiers, "drive_plainly", None)
    shapes = np.random.default_rng(0).uniform(2, 30, (600, 2))
    for size in 3, 600, 70:
        compilations.clear()
        fits = il.fit_batch(gammas, np.zeros(2), args=(shapes[:size],))
        draws = np.asarray(fits.sample(KEY, 4000))
        assert bool(compilations) == (size == 3) and fits[size - 1].reliable
        np.testing.assert_allclose(
            fits.log_evidence, special.gammaln(shapes[:size]).sum(1), atol=0.03
        )
        assert_moments(
            draws.swapaxes(0, 1),
            special.digamma(shapes[:size]),
            special.polygamma(1, shapes[:size]) ** 0.5,
        )


@pytest.fixture
def accelerator(monkeypatch):
    """A CPU that is taken for a GPU. It lists the programs that were compiled and run for that."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    runs, call = [], jax.stages.Compiled.__call__

    def counted(program, *args):
        if jax.config.jax_default_device is None:
            runs.append(program)
        return call(program, *args)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", counted)
    return runs


def test_small_work_stays_on_the_host(accelerator, compilations):
    fit = il.fit(lambda u: gammas(u, np.arange(3.0, 6)), np.zeros(3))
    assert (
        fit.log_evidence == pytest.approx(np.log(2 * 6 * 24), abs=0.02) and len(compilations) == 3
    )
    fits = il.fit_batch(gammas, np.zeros(2), args=(np.full((9, 2), 3.0),))
    np.testing.assert_allclose(fits.log_evidence, np.log(4), atol=0.03)
    assert not accelerator


@pytest.mark.parametrize("chains", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_a_costly_density_is_driven_from_the_host(accelerator, monkeypatch, chains):
    monkeypatch.setattr("iterlap_jax._model.program.LEAST_FOR_A_DEVICE", 100)
    rows = np.random.default_rng(0).normal(size=(100, 3))
    fit = il.fit(lambda x: norm.logpdf(rows, x[None]).sum(), np.zeros(3), chains=chains)
    assert_moments(fit.sample(KEY, 4000), rows.mean(axis=0), 0.1, 0.12)
    assert 0 < len(set(accelerator)) <= 4 + bool(chains) and len(accelerator) < (
        2000 if chains else 200
    )


@pytest.fixture
def all_on_the_accelerator(accelerator, monkeypatch):
    monkeypatch.setattr(densities, "_LEAST_WORK", 0)
    return accelerator


@pytest.mark.slow
def test_a_batch_takes_few_programs_and_round_trips_and_lowers_for_cuda(
    all_on_the_accelerator, monkeypatch
):
    stages, compile_ahead, runs = {}, densities.compile_ahead, all_on_the_accelerator

    def noting(function, *args, **static):
        # The check against the oracle runs on the host.
        if "stage" in static:
            stages[static["stage"]] = jax.jit(functools.partial(function, **static)), args
        return compile_ahead(function, *args, **static)

    monkeypatch.setattr(densities, "compile_ahead", noting)
    shapes = np.random.default_rng(0).uniform(20, 30, (96, 2))
    fits = il.fit_batch(gammas, np.zeros(2), args=(shapes,), chunk_size=32)
    np.testing.assert_allclose(fits.log_evidence, special.gammaln(shapes).sum(1), atol=0.02)
    # For each of three chunks: a climb, a wave and perhaps a climb after it, a round and a probe.
    assert len(set(runs)) == len(stages) == 4 and 3 * 4 <= len(runs) <= 3 * 5
    for program, args in stages.values():
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            text = jax.export.export(program, platforms=["cuda"])(*args).mlir_module()
        assert "lapack" not in text and "callback" not in text


@pytest.mark.long
def test_several_modes_and_rounds_on_an_accelerator(all_on_the_accelerator, monkeypatch):
    def density(x, far):
        return jnp.logaddexp(
            norm.logpdf(jnp.log(x)), far * jnp.log(x) - x - jax.lax.lgamma(far)
        ) - jnp.log(x)

    monkeypatch.setattr(tiers, "drive_plainly", None)
    fits = il.fit_batch(density, 1.0, args=(np.array([1, 900.0]),), constraints=il.positive)
    np.testing.assert_allclose(fits.log_evidence, np.log(2), atol=0.02)


def test_the_default_device_is_honoured(accelerator):
    with jax.default_device(jax.devices()[0]):
        assert tiers.own_devices() == [None] and hardware.on_cpu()
    with hardware.on_host_if(True):
        assert hardware.on_cpu()
    with jax.default_device("gpu"), hardware.on_host_if(True):
        assert not hardware.on_cpu()


def test_draws_keep_full_precision_and_a_pickle_serves_both_backends(accelerator):
    def model():
        slopes = numpyro.sample("slopes", dist.Normal().expand([12]))
        numpyro.deterministic("sums", jnp.dot(np.tri(12), slopes))

    fit = il.fit_numpyro(model, latent=())
    for one in fit, pickle.loads(pickle.dumps(fit)):
        draw = jax.jit(lambda key, one=one: one.sample(key, 5))
        text = jax.export.export(draw, platforms=["cuda"])(KEY).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert len(products) >= 2 and all("HIGHEST" in line for line in products)
        draws = one.sample(KEY, 5)
        np.testing.assert_allclose(draws["sums"], draws["slopes"].cumsum(axis=1), atol=1e-5)
