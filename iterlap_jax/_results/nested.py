"""The part of a fit that describes what was integrated out, and draws of all parameters."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_integer, inside_transformation, key_data
from iterlap_jax._fitting.nested.anchors import Anchors, choose, points_at
from iterlap_jax._fitting.nested.plan import MAX_WHOLE_DIM, Kind
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import broadcasting
from iterlap_jax._numerics.compiling import jitted
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import in_chunks, over_batch
from iterlap_jax._results.draws import present_in_parts
from iterlap_jax._results.mixture import GaussianMixture

_ENTRIES_AT_ONCE = 2**19


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Nested:
    """The outer mixture, and the anchors that correct it and hold the latent parameters."""

    outer: GaussianMixture
    anchors: Anchors
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    kind: Kind = dataclasses.field(metadata={"static": True})


class NoMixtureError(AttributeError, ValueError):
    """Also an `AttributeError`, since libraries probe objects with `hasattr`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NoMixture:
    """Stands in for the mixture of a fit that is too large to have one."""

    def __getattr__(self, name: str) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        """Raise the error that says what to use instead."""
        raise NoMixtureError(
            f"a fit of more than {MAX_WHOLE_DIM:,} parameters has no mixture over all of them. "
            "Use fit.sample for draws, and fit.outer for the parameters not integrated out"
        )


def sample_nested(nested: Nested, space: Space, key: Array, num_samples: int) -> Any:
    """Draws as `space` presents them. A batch has its own axes first."""
    key_data(key)
    size = check_integer("num_samples", num_samples, 0)
    if not size:
        first = (slice(None),) * (nested.outer.weights.ndim - 1) + (slice(0),)
        return jax.tree.map(lambda leaf: leaf[first], sample_nested(nested, space, key, 1))
    if inside_transformation(nested, space, key) or nested.outer.weights.ndim > 1:
        return jitted(_sample_in_jax, nested, space, key, size=size)(nested, space, key)
    draws, filled = None, 0
    for chunk in chunks_of_draws(nested, space, key, size):
        if draws is None:
            draws = jax.tree.map(lambda leaf: np.empty((size, *leaf.shape[1:]), leaf.dtype), chunk)
        for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(chunk), strict=True):
            whole[filled : filled + len(part)] = part
        filled += len(part)
    return jax.device_put(draws)


def chunks_of_draws(nested: Nested, space: Space, key: Array, size: int) -> Iterator[Any]:
    """The draws of one fit as NumPy arrays, a few megabytes at a time."""
    nested = jax.device_get(nested)
    outer, width = nested.outer, _width(nested.anchors)
    words: Any = np.asarray(key_data(key))
    with np.errstate(all="ignore"):
        chosen, seeds = choose(nested.anchors, sobol.seed_from(words), size)
    for offset in range(0, size, width):
        some = chosen[offset : offset + width], seeds[offset : offset + width]
        with np.errstate(all="ignore"):
            points = points_at(nested.anchors, outer.means, outer.scale_tril, *some)
        yield from present_in_parts(space, points)


def first_point(nested: Nested) -> np.ndarray:
    """The flat vector of the first anchor. A batch has one for each member."""
    anchors = nested.anchors
    parts = np.asarray(anchors.outer)[..., 0, :], np.asarray(anchors.latent)[..., 0, 0, :]
    return np.take_along_axis(np.concatenate(parts, axis=-1), np.asarray(anchors.places), axis=-1)


def _width(anchors: Anchors) -> int:
    per_anchor = sum(leaf[0].size for leaf in jax.tree.leaves(anchors.factor))
    return max(1, _ENTRIES_AT_ONCE // (len(anchors.places) + per_anchor // 4))


@precise
@broadcasting
def _sample_in_jax(nested: Nested, space: Space, key: Array, *, size: int) -> Any:
    def of_member(nested: Nested, space: Space, key: Array) -> Any:
        anchors, outer = nested.anchors, nested.outer
        return in_chunks(
            lambda *some: space.present(points_at(anchors, outer.means, outer.scale_tril, *some)),
            _width(anchors),
            *choose(anchors, sobol.seed_from(jnp.asarray(key_data(key))), size),
        )

    batch_shape = nested.outer.weights.shape[:-1]
    keys = jax.random.split(key, batch_shape) if batch_shape else key
    return over_batch(of_member, len(batch_shape))(nested, space, keys)
