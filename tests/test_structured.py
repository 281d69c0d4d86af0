"""Finding a sparse Hessian's structure and factorising it, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from iterlap_jax._numerics import noise
from iterlap_jax._numerics.sparsity import colour_columns, find_arrangement
from iterlap_jax._numerics.structured import Precision, factorise


def chain_with_border(count, width, num_border, is_chain):
    """A random positive definite matrix, dense and in parts."""
    random, size = np.random.default_rng(count), count * width
    block = np.arange(size + num_border) // width
    is_free = abs(block - block[:, None]) <= is_chain
    is_free[size:] = is_free[:, size:] = True
    dense = random.normal(size=is_free.shape) * is_free
    dense = dense + dense.T
    dense += (0.5 - np.linalg.eigvalsh(dense)[0]) * np.eye(len(dense))
    blocks, links = parts_of(dense[:size, :size], width)
    return dense, Precision(blocks[None], links[None] if is_chain else None, dense[None, size:])


def parts_of(dense, width):
    index = np.arange(len(dense) // width)
    tiles = dense.reshape(len(index), width, len(index), width)
    return tiles[index, :, index], tiles[index, :, index - 1] * (index > 0)[:, None, None]


@pytest.mark.parametrize("count", [1, 2, 7, 12])
@pytest.mark.parametrize(
    ("width", "num_border", "is_chain"), [(1, 0, True), (2, 3, True), (4, 0, True), (3, 2, False)]
)
def test_the_factor_agrees_with_dense_algebra(count, width, num_border, is_chain):
    dense, matrix = chain_with_border(count, width, num_border, is_chain)
    factor, identity, size = factorise(matrix), np.eye(len(dense))[None], count * width
    assert 2 * factor.log_determinant[0] == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(identity)[0], np.linalg.inv(dense), atol=1e-10)
    draws = factor.colour(identity)[0]
    np.testing.assert_allclose(draws.T @ draws, np.linalg.inv(dense), atol=1e-10)
    expected = parts_of(np.linalg.inv(dense[:size, :size]), width)
    np.testing.assert_allclose(np.concatenate(factor.inner_covariance()), expected, atol=1e-10)


def band(size, width):
    return sum(sparse.eye_array(size, k=offset) for offset in range(-width, width + 1))


def crossed(size, num_items):
    links = np.ones((num_items, size))
    return sparse.block_array([[band(size, 0), links.T], [links, band(num_items, 0)]])


@pytest.mark.parametrize(
    ("pattern", "width", "num_border", "is_chain"),
    [
        (band(3000, 0), 1, 0, False),
        (band(100, 1), 1, 0, True),
        (band(3000, 2), 2, 0, True),
        (sparse.kron(band(1000, 0), np.ones((3, 3))), 3, 0, False),
        (crossed(2000, 30), 1, 30, False),
    ],
)
def test_structure_is_found_in_any_order(pattern, width, num_border, is_chain):
    order = np.random.default_rng(0).permutation(pattern.shape[0])
    matrix = sparse.csr_array(pattern)[order][:, order]
    found = find_arrangement(lambda vectors: vectors @ matrix, len(order))
    assert (found.slots.shape[1], len(found.border)) == (width, num_border)
    assert found.is_chain == is_chain
    slots = found.slots.ravel()
    assert sorted([*slots, *found.border]) == list(range(len(order)))
    rows, columns = matrix[slots][:, slots].nonzero()
    assert abs(rows // width - columns // width).max() == is_chain
    # One product reads all columns of a colour, so no row may meet two of them.
    assert len(set(zip(rows, colour_columns(found)[columns], strict=True))) == len(rows)


@pytest.mark.parametrize("size", [2, 3])
def test_a_million_rotations_are_all_orthonormal_and_uniform(size):
    seeds = noise.spawn(np.array([7], np.uint32), 4)[0]
    turns = noise.rotations(seeds, 250_000, size, np.dtype(np.float32)).reshape(-1, size, size)
    assert abs(turns @ turns.mT - np.eye(size)).max() < 1e-5
    # The moments of one coordinate of a uniform point on the sphere.
    for power, expected in ((1, 0), (2, 1 / size), (4, 3 / (size * (size + 2)))):
        np.testing.assert_allclose((turns**power).mean(axis=0, dtype=float), expected, atol=0.003)
