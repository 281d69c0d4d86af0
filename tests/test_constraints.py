"""Constraints, against NumPyro's transforms and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import biject_to, constraints, transforms

import iterlap_jax as il
from iterlap_jax._model.space import describe

FREE = np.array([[0.3, -1.2, 2.0], [-0.5, 0.1, 1.1]], np.float32)
LOW = np.array([-1.0, 0.0, 1.0])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (il.positive, constraints.positive),
        (il.greater_than(LOW), constraints.greater_than(LOW)),
        (il.less_than(2), constraints.less_than(2.0)),
        (il.interval(LOW, 3), constraints.interval(LOW, 3.0)),
        (il.interval(1, np.inf), constraints.greater_than(1.0)),
        (il.simplex, constraints.simplex),
        (il.ordered, constraints.ordered_vector),
        (constraints.corr_cholesky, constraints.corr_cholesky),
        (transforms.SoftplusTransform(), constraints.softplus_positive),
    ],
    ids=lambda constraint: type(constraint).__name__,
)
def test_values_jacobians_and_inverses(ours, theirs, lenient):
    transform = biject_to(theirs)
    expected = transform(jnp.asarray(FREE))
    space = describe(expected, ours)
    value, log_jacobian = jax.jit(space.constrain)(FREE.ravel())
    np.testing.assert_allclose(value, expected, atol=1e-5)
    np.testing.assert_allclose(
        log_jacobian, transform.log_abs_det_jacobian(jnp.asarray(FREE), expected).sum(), atol=1e-4
    )
    np.testing.assert_allclose(jax.jit(space.unconstrain)([expected]), FREE.ravel(), atol=1e-4)
    on_numpy = space.constrain_rows(FREE.reshape(1, -1))
    np.testing.assert_allclose(on_numpy[0][0], expected, atol=1e-5)
    np.testing.assert_allclose(space.unconstrain_rows(on_numpy)[0], FREE.ravel(), atol=1e-4)


def test_rounding_never_reaches_a_bound():
    space = describe(np.full(2, 1.5), il.interval(1, 2))
    value = space.constrain(jnp.array([-50.0, 50.0]))[0]
    assert 1 < value[0] < value[1] < 2


def test_a_prefix_covers_a_subtree_and_a_dict_may_omit_names():
    position = {"scales": {"a": 1.0, "b": [1, 2]}, "mean": 0.0}
    value = describe(position, {"scales": il.positive}).constrain(-jnp.ones(4))[0]
    assert value["mean"] == -1
    np.testing.assert_allclose([value["scales"]["a"], *value["scales"]["b"]], np.exp(-1), rtol=1e-6)
