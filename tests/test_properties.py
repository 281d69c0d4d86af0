"""Properties of the solvers, the constraints and saving, on seeded random inputs."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import iterlap_jax as il
from iterlap_jax._model.space import describe
from iterlap_jax._numerics.components import (
    gaussian_from_root,
    heaviest,
    log_density_and_score,
    log_density_hessian,
)
from iterlap_jax._numerics.solvers.backends import solve_nnls
from iterlap_jax._numerics.solvers.bfgs import minimise_bfgs
from tests.helpers import KEY, assert_trees_close
from tests.shared_fit import rough_fit

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
sizes = st.integers(1, 6)


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def random_precision(random, dim, condition=1e4):
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return rotation * condition ** random.uniform(-0.5, 0.5, dim) @ rotation.T


def minimise(objective, starts, max_steps=500):
    ones = np.ones(len(starts))
    return minimise_bfgs(objective, starts, max_steps * ones, 1e-16 * ones, ones)


@given(randoms, sizes, sizes)
def test_bfgs_finds_the_minimum_of_a_quadratic(random, dim, num_starts):
    precision, centre = random_precision(random, dim), random.normal(0, 10, dim)

    def objective(points):
        gradients = (points - centre) @ precision
        return 0.5 * np.sum(gradients * (points - centre), axis=1), gradients

    found = minimise(objective, random.normal(0, 10, (num_starts, dim)))
    np.testing.assert_allclose(found.position - centre, 0, atol=1e-5)


@given(randoms, sizes, st.integers(1, 30))
def test_bfgs_keeps_its_budget_never_rises_and_ignores_its_neighbours(random, dim, max_steps):
    def objective(points):
        return np.sum(points**2 / 20 + np.sin(points), axis=1), points / 10 + np.cos(points)

    starts = random.normal(0, 5, (4, dim))
    found = minimise(objective, starts, max_steps)
    assert (found.num_evaluations <= max_steps).all()
    assert (found.value <= objective(starts)[0] + 1e-12).all()
    np.testing.assert_allclose(found.value, objective(found.position)[0])
    np.testing.assert_allclose(
        found.position[2:3], minimise(objective, starts[2:3], max_steps).position
    )


@given(randoms, sizes, st.floats(0, 6))
def test_nnls_matches_scipy_whatever_the_units(random, num_columns, decades):
    matrix = random.normal(size=(20, num_columns)) * 10 ** random.uniform(
        -decades, decades, num_columns
    )
    values, start = random.normal(size=20), np.zeros(num_columns)
    found = solve_nnls(
        "projected_gradient",
        matrix.T @ matrix,
        matrix.T @ values,
        start,
        max_steps=5000,
        tolerance=1e-10,
    )
    assert (found >= 0).all()
    np.testing.assert_allclose(matrix @ found, matrix @ optimize.nnls(matrix, values)[0], atol=1e-6)


@given(randoms, sizes, st.integers(1, 12))
def test_the_mixtures_derivatives_match_differences_of_scipys_density(random, dim, size):
    log_weights, means = random.normal(size=size), random.normal(size=(size, dim))
    roots = np.stack([random_precision(random, dim, 4) for _ in range(size)])
    components = heaviest(gaussian_from_root(log_weights, means, roots), size)
    laws = [
        stats.multivariate_normal(m, root @ root.T) for m, root in zip(means, roots, strict=True)
    ]
    point, frame = random.normal(size=dim), random.normal(size=(dim, dim))

    def along(z):
        return special.logsumexp([law.logpdf(point + frame @ z) for law in laws] + log_weights)

    (value,), (score,) = log_density_and_score(components, point[None])
    hessian = log_density_hessian(components, point, score, frame)
    direction, step = random.normal(size=dim), 1e-4
    behind, here, ahead = (along(sign * step * direction) for sign in (-1, 0, 1))
    assert value == pytest.approx(here)
    assert score @ frame @ direction == pytest.approx((ahead - behind) / (2 * step), 1e-4, 1e-4)
    second = (ahead - 2 * here + behind) / step**2
    assert direction @ hessian @ direction == pytest.approx(second, 1e-3, 1e-3)


@st.composite
def constrained_leaves(draw):
    """A constraint, a value inside it, and a test of membership that does not use the library."""
    shape = (*draw(st.lists(st.integers(1, 3), max_size=1)), draw(st.integers(2, 4)))
    low = draw(st.floats(-5, 5, width=32))
    high = low + draw(st.floats(0.5, 10, width=32))
    return draw(
        st.sampled_from(
            [
                (None, np.zeros(shape), lambda x: np.isfinite(x)),
                (il.greater_than(low), np.full(shape, high), lambda x: x > low),
                (il.less_than(high), np.full(shape, low), lambda x: x < high),
                (
                    il.interval(low, high),
                    np.full(shape, low + 0.25),
                    lambda x: (low < x) & (x < high),
                ),
                (
                    il.simplex,
                    np.full(shape, 1 / shape[-1]),
                    lambda x: (x > 0) & (abs(x.sum(-1, keepdims=True) - 1) < 1e-5),
                ),
                (il.ordered, np.ones(shape).cumsum(-1), lambda x: np.diff(x) >= 0),
            ]
        )
    )


@given(constrained_leaves(), randoms)
def test_constraining_lands_inside_and_is_undone(leaf, random):
    constraint, value, is_inside = leaf
    space = describe(value, constraint)
    points = random.uniform(-3, 3, (5, space.layout.dim)).astype(np.float32)
    np.testing.assert_allclose(
        space.unconstrain_rows(space.constrain_rows(points)), points, atol=2e-3
    )
    for scale in (1, 8):
        assert is_inside(space.constrain_rows(scale * points)[0]).all()


@given(constrained_leaves(), randoms)
def test_exactly_the_values_outside_have_no_point(leaf, random):
    constraint, value, is_inside = leaf
    moved = value + random.normal(0, 1, (9, *value.shape)) * random.integers(0, 2, 9).reshape(
        9, *value.ndim * [1]
    )
    moved = moved.astype(np.float32)
    points = describe(value, constraint).unconstrain_rows([moved])
    assert np.isfinite(points).all(axis=1).tolist() == [is_inside(row).all() for row in moved]


@given(constrained_leaves(), randoms)
def test_the_log_jacobian_is_that_of_the_map(leaf, random):
    with jax.enable_x64(True):
        space = describe(leaf[1], leaf[0])
    (constraint,), (shape,) = space.constraints, space.layout.free_shapes
    point, steps = random.uniform(-2, 2, space.layout.dim), 1e-6 * np.eye(space.layout.dim)
    # The last entry of a simplex follows from the others.
    ahead, behind = (space.constrain_rows(point + s * steps)[0][..., : shape[-1]] for s in (1, -1))
    jacobian = (ahead - behind).reshape(len(point), -1) / 2e-6
    found = constraint.constrain(point.reshape(shape))[1]
    assert found == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


names = st.text(max_size=4)
trees = st.recursive(
    constrained_leaves().map(lambda leaf: Leaf(*leaf[:2])),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(names, inner, min_size=1, max_size=3)
        | st.dictionaries(st.integers(-3, 3), inner, min_size=1, max_size=2)
    ),
    max_leaves=4,
)


@dataclasses.dataclass
class Leaf:
    constraint: object
    value: np.ndarray


@settings(max_examples=30)
@given(tree=trees, random=randoms, size=sizes)
def test_any_fit_survives_saving(tree, random, size, tmp_path_factory):
    space = describe(
        *(jax.tree.map(lambda leaf, f=f: getattr(leaf, f), tree) for f in ("value", "constraint"))
    )
    dim = space.layout.dim
    rows = gaussian_from_root(
        np.log(random.dirichlet(np.ones(size))),
        random.normal(size=(size, dim)),
        random.normal(size=(size, dim, dim)),
    )
    mixture = il.GaussianMixture.tree_unflatten(None, jax.device_put([np.exp(rows[0]), *rows[1:]]))
    fit = dataclasses.replace(rough_fit(), mixture=mixture, _space=space, _clues=None)
    path = tmp_path_factory.mktemp("saved") / "fit.npz"
    il.save(path, fit)
    loaded = il.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    assert_trees_close(loaded, fit, rtol=0)
    assert_trees_close(loaded.sample(KEY, 5), fit.sample(KEY, 5), rtol=0)


@given(position=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255), cut=st.booleans())
def test_a_damaged_file_is_refused_or_opens_unchanged(position, flip, cut, tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / "fit.npz"
    il.save(path, rough_fit())
    content = bytearray(path.read_bytes())
    index = int(position * len(content))
    content[index] ^= flip
    path.write_bytes(content[:index] if cut else content)
    try:
        loaded = il.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        # Some bytes of an archive, such as its dates, carry no content.
        assert not cut
        assert_trees_close(loaded, rough_fit(), rtol=0)
