"""Our solvers and the selectable back ends, against SciPy's."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from iterlap_jax._numerics.solvers.backends import (
    OPTIMIZERS,
    WEIGHT_SOLVERS,
    minimise_in_frames,
    solve_nnls,
)
from iterlap_jax._numerics.solvers.bfgs import minimise_bfgs

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_vmapped_searches_reach_scipys_minimum(name, lenient):
    starts = np.array([[-1.2, 1, 1], [0, 0, 0], [2, -1, 3]])
    objective, ones = jax.vmap(jax.value_and_grad(rosenbrock)), np.ones(3)

    def search(starts):
        frames = jnp.broadcast_to(jnp.eye(3), (3, 3, 3))
        return minimise_in_frames(name, objective, starts, frames, 2000 * ones, 1e-18 * ones, ones)

    expected = [
        optimize.minimize(optimize.rosen, x, jac=optimize.rosen_der, tol=1e-10).x for x in starts
    ]
    np.testing.assert_allclose(jax.jit(search)(starts).position, expected, atol=1e-5)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "compiled"])
def test_bfgs_backs_away_from_nan_and_skips_a_bad_start(xp):
    def objective(x):
        return (x - 0.01 * xp.log(x)).sum(axis=1), 1 - 0.01 / x

    ones = xp.ones(2)
    with np.errstate(all="ignore"):
        found = minimise_bfgs(objective, xp.array([[5.0], [-1.0]]), 200 * ones, 1e-16 * ones, ones)
    assert found.position[0, 0] == pytest.approx(0.01, rel=1e-4)
    assert found.value[1] == np.inf and found.num_evaluations[1] == 1


def design(kind):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((80, 20))
    if kind == "overlapping bumps":
        return np.exp(-0.5 * np.subtract.outer(np.linspace(0, 9, 80), np.linspace(0, 9, 20)) ** 2)
    if kind == "badly scaled":
        return matrix * np.logspace(-6, 6, 20)
    if kind == "rank deficient":
        matrix[:, 10:] = matrix[:, :10] @ random.uniform(size=(10, 10))
        matrix[:, 3] = 0
    return matrix


@pytest.mark.parametrize("solver", WEIGHT_SOLVERS)
@pytest.mark.parametrize("kind", ["plain", "overlapping bumps", "badly scaled", "rank deficient"])
def test_nnls_matches_scipy(solver, kind):
    matrix, values = design(kind), 1 + np.sin(np.linspace(0, 9, 80))
    gram, moment = jnp.asarray(matrix.T @ matrix), jnp.asarray(matrix.T @ values)
    found = solve_nnls(solver, gram, moment, jnp.zeros(20), max_steps=50_000, tolerance=1e-10)
    assert (found >= 0).all()
    np.testing.assert_allclose(matrix @ found, matrix @ optimize.nnls(matrix, values)[0], atol=1e-4)


def test_importing_loads_no_optional_library_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import iterlap_jax;"
        "assert jax.config.values == before;"
        "iterlap_jax.fit(lambda x: -x**2, 1.0).summary();"
        "print(*{'jaxopt', 'optax', 'numpyro', 'blackjax', 'arviz', 'matplotlib', 'tqdm', 'pymc',"
        " 'pytensor', 'xarray', 'pandas', 'bambi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
