"""What the users of NumPyro, BlackJAX, optax and JAX's meshes expect."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import threadpoolctl
from numpyro.contrib.control_flow import scan
from scipy import stats

import iterlap_jax as il
from iterlap_jax._numerics.blas import one_blas_thread
from tests.helpers import KEY, assert_moments, assert_right, finish, start_python

pytestmark = pytest.mark.usefixtures("lenient")
PAIR = np.array([3.0, 4.0])


def switched(observe):
    def model():
        mean = numpyro.sample("m", dist.Normal(0, 3))
        observe(mean, numpyro.sample("z", dist.Bernoulli(0.5)))

    return model


@pytest.mark.parametrize(
    "observe",
    [
        lambda m, z: numpyro.sample("culprit", dist.Normal(m * z), obs=PAIR),
        lambda m, z: numpyro.sample("culprit", dist.Normal(m), obs=np.ones(3)),
        lambda m, z: numpyro.sample("culprit", dist.Normal(jnp.zeros(2))),
        lambda m, z: numpyro.sample("culprit", dist.Bernoulli(0.5), sample_shape=(2,)),
        lambda m, z: numpyro.factor("culprit", -((PAIR - m * z) ** 2)),
        lambda m, z: numpyro.plate("rows", 2)(
            lambda: numpyro.sample("culprit", dist.Normal(m * z), obs=np.ones((2, 2)))
        )(),
    ],
)
def test_beside_a_chain_a_missing_plate_is_refused(observe):
    def model():
        scan(lambda *_: (None, numpyro.sample("state", dist.Bernoulli(0.5))), None, PAIR)
        switched(observe)()

    for front_door in il.fit_numpyro, il.numpyro_logdensity:
        with pytest.raises(ValueError, match=r"'culprit' has the batch shape .* no plate"):
            front_door(model)


def in_a_plate(m, z):
    with numpyro.plate("rows", 2):
        numpyro.sample("y", dist.Normal(m * z), obs=PAIR)


def as_one_event(m, z):
    numpyro.sample("y", dist.Normal((m * z)[..., None] * np.ones(2)).to_event(1), obs=PAIR)


def without_a_plate(m, z):
    numpyro.sample("y", dist.Normal(m * z), obs=PAIR)


@pytest.mark.parametrize("observe", [in_a_plate, as_one_event, without_a_plate])
def test_the_plated_answer(observe):
    either = [stats.multivariate_normal(cov=np.eye(2) + v).pdf(PAIR) for v in (0, 9)]
    assert_right(il.fit_numpyro(switched(observe)), np.log(np.mean(either)))


def test_the_steps_of_a_scan_need_no_plate():
    def model():
        mean = numpyro.sample("m", dist.Normal(0, 3))

        def step(_, y):
            z = numpyro.sample("z", dist.Bernoulli(0.5))
            numpyro.sample("y", dist.Normal(mean * z), obs=y)
            return z, None

        scan(step, 0, jnp.asarray(PAIR))

    mixed = np.log((stats.norm.pdf(PAIR) + stats.norm.pdf(PAIR, 2)) / 2).sum()
    found = il.numpyro_logdensity(model)({"m": 2.0})
    assert found == pytest.approx(mixed + stats.norm.logpdf(2, 0, 3), rel=1e-5)


def test_a_chain_starts_without_the_deterministic_sites():
    def model():
        mean, sd = numpyro.sample("mean", dist.Normal()), numpyro.sample("sd", dist.Gamma(4, 2))
        numpyro.deterministic("ratio", mean / sd)

    sampler = il.blackjax_irmh(il.numpyro_logdensity(model), il.fit_numpyro(model))

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    start = sampler.init({"mean": 0, "sd": 1.0})
    chain = jax.lax.scan(step, start, jax.random.split(KEY, 5000))[1]
    assert_moments(chain["sd"], 2, 1)
    np.testing.assert_allclose(chain["ratio"], chain["mean"] / chain["sd"], rtol=1e-5)


def test_log_q_of_the_variational_draws():
    algorithm = il.blackjax_vi(lambda p: -(p["a"] ** 2 + p["b"] ** 2) / 2)
    state, _ = algorithm.init(KEY, {"a": 1.0, "b": 1.0})
    draws = algorithm.sample(KEY, state, 50)
    exact = stats.norm.logpdf(draws["a"]) + stats.norm.logpdf(draws["b"])
    np.testing.assert_allclose(jax.vmap(state.log_prob)(draws), exact, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["optax_lbfgs", "jaxopt_bfgs"])
def test_a_float32_position_with_x64_on(optimizer, x64):
    method = il.Laplace(optimizer=optimizer)
    fit = il.fit(lambda x: 2 - jnp.sum(x**2), jnp.ones(2, jnp.float32), method=method)
    assert_right(fit, 3.144730)
    assert fit.log_evidence.dtype == jnp.float32


@pytest.mark.slow
def test_meshes():
    assert finish(start_python("-m", "tests.mesh_worker")).split() == ["Explicit", "Auto"]


def test_blas_has_its_threads_back_after_fits_that_overlap():
    has_begun, may_end = threading.Event(), threading.Event()

    def outlast():
        with one_blas_thread():
            has_begun.set()
            may_end.wait(60)

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = threadpoolctl.threadpool_info()
        with one_blas_thread():
            other = pool.submit(outlast)
            has_begun.wait(60)
        may_end.set()
        other.result()
        assert threadpoolctl.threadpool_info() == before
