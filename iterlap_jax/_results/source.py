"""What makes a fit's draws. Each kind samples, describes and saves itself."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_integer, inside_transformation, key_data
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import broadcasting
from iterlap_jax._numerics.compiling import jitted
from iterlap_jax._numerics.components import pick, place
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import in_chunks, join_parts, over_batch
from iterlap_jax._results.draws import present_in_parts, sample, sample_members
from iterlap_jax._results.mixture import GaussianMixture

Arrays = dict[str, Any]


class Source(abc.ABC):
    """A pytree. Its methods are given the fit's mixture, which only some kinds need."""

    drawn_by: ClassVar[str]

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the parameters that were integrated out."""
        return ()

    def fitted(self, mixture: GaussianMixture) -> GaussianMixture:
        """The mixture over the other parameters."""
        return mixture

    def describe(self, layout: Layout) -> str:
        """A sentence for the summary, if one is needed."""
        return ""

    def drawn_by_each(self, shape: tuple[int, ...]) -> Any:
        """`drawn_by`, for each member if it has this `shape`."""
        return np.full(shape, self.drawn_by) if shape else self.drawn_by

    def has_poor_mixture(self) -> bool:
        """Whether a mixture has failed checks that take no part in the verdict."""
        return False

    def points_for(self, mixture: GaussianMixture, seed: Any, size: int) -> Array:
        """Flat draws of one fit, like those of `sample`."""
        dim, dtype = mixture.means.shape[1], mixture.means.dtype
        parents = pick(mixture.weights, noise.uniforms(sobol.derive(seed, 0), size).astype(dtype))
        offsets = noise.normals(noise.spawn(seed, size), dim, dtype)
        return place(mixture.means, mixture.scale_tril, parents, offsets)

    def stored(self) -> tuple[Arrays, Arrays]:
        """Its entries in a file's header, and its arrays."""
        return {}, {}

    @abc.abstractmethod
    def sample(self, mixture: GaussianMixture, space: Space, key: Array, num_samples: int) -> Any:
        """Draws as `space` presents them. A batch has its own axes first."""

    @abc.abstractmethod
    def chunks(
        self, mixture: GaussianMixture, space: Space, key: Array, size: int
    ) -> Iterator[Any]:
        """The same draws of one fit as NumPy arrays, a few megabytes at a time."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FromMixture(Source):
    """Independent draws of the mixture itself."""

    drawn_by = "mixture"

    def sample(self, mixture: GaussianMixture, space: Space, key: Array, num_samples: int) -> Any:
        return sample(mixture, space, key, num_samples)

    def chunks(
        self, mixture: GaussianMixture, space: Space, key: Array, size: int
    ) -> Iterator[Any]:
        return present_in_parts(space, np.asarray(mixture.sample(key, size)))


class Held(Source):
    """Draws that are made from points which the fit holds."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """How many draws of one fit are made at once."""

    @abc.abstractmethod
    def choose(self, seed: Array, size: int) -> tuple[Array, ...]:
        """Arrays with a row for each draw."""

    @abc.abstractmethod
    def points_at(self, *rows: Array) -> Array:
        """The flat vectors of some of those rows."""

    def origins(self, chosen: Array) -> Array:
        """Give, for the first result of `choose`, the held point that each draw is made from."""
        return chosen

    def points_for(self, mixture: GaussianMixture, seed: Array, size: int) -> Array:
        return self.points_at(*self.choose(seed, size))

    def points_in_runs(self, seed: Array, size: int) -> Array:
        """Give flat NumPy draws, with those of one origin together as in a chain."""
        rows = self.choose(seed, size)
        order = np.argsort(sobol.derive(seed, self.origins(rows[0])), stable=True)
        return in_chunks(self.points_at, self.width, *(part[order] for part in rows))

    def sample(self, mixture: GaussianMixture, space: Space, key: Array, num_samples: int) -> Any:
        key_data(key)
        size = check_integer("num_samples", num_samples, 0)
        if not size:
            first = (slice(None),) * len(self.batch_shape) + (slice(0),)
            return jax.tree.map(lambda leaf: leaf[first], self.sample(mixture, space, key, 1))
        is_known = not inside_transformation(self, space, key)
        if is_known and len(self.batch_shape) == 1 and self.batch_shape[0]:
            return sample_members(_sample_each, self, space, key_data(key), size)
        if self.batch_shape or not is_known:
            return jitted(_sample_in_jax, self, space, key, size=size)(self, space, key)
        return jax.device_put(join_parts(self.chunks(mixture, space, key, size), size))

    def chunks(
        self, mixture: GaussianMixture, space: Space, key: Array, size: int
    ) -> Iterator[Any]:
        held, words = jax.device_get((self, key_data(key)))
        with np.errstate(all="ignore"):
            rows = held.choose(sobol.seed_from(words), size)
        for offset in range(0, size, held.width):
            with np.errstate(all="ignore"):
                points = held.points_at(*(part[offset : offset + held.width] for part in rows))
            yield from present_in_parts(space, points)


@precise
@broadcasting
def _draw(held: Held, space: Space, words: Array, size: int) -> Any:
    rows = held.choose(sobol.seed_from(jnp.asarray(words)), size)
    return in_chunks(lambda *some: space.present(held.points_at(*some)), held.width, *rows)


def _sample_each(held: Held, space: Space, words: Array, *, size: int) -> Any:
    return jax.vmap(_draw, (0, 0, 0, None))(held, space, words, size)


def _sample_in_jax(held: Held, space: Space, key: Array, *, size: int) -> Any:
    keys = jax.random.split(key, held.batch_shape) if held.batch_shape else key
    return over_batch(
        lambda held, space, key: _draw(held, space, key_data(key), size), len(held.batch_shape)
    )(held, space, keys)


def named(group: str, holder: Any, fields: tuple[str, ...]) -> Arrays:
    """Attributes of `holder`, by their names in a file."""
    return {group + name: getattr(holder, name) for name in fields}


def read(arrays: Arrays, group: str, fields: tuple[str, ...]) -> list[Any]:
    """Those attributes, from a file."""
    return [jnp.asarray(arrays[group + name]) for name in fields]


_MIXTURE_FIELDS = ("weights", "means", "scale_tril", "whiteners")


def mixture_arrays(group: str, mixture: GaussianMixture) -> Arrays:
    """A mixture, for a file."""
    pairs = zip(_MIXTURE_FIELDS, jax.tree.leaves(mixture), strict=True)
    return {group + name: value for name, value in pairs}


def read_mixture(arrays: Arrays, group: str, dim: int) -> GaussianMixture:
    """A mixture over vectors of length `dim`, from a file."""
    mixture = GaussianMixture.tree_unflatten(None, read(arrays, group, _MIXTURE_FIELDS))
    square = (*mixture.weights.shape, dim, dim)
    if [leaf.shape for leaf in jax.tree.leaves(mixture)[1:]] != [square[:-1], square, square]:
        raise ValueError("the mixture's shapes do not match the parameters")
    return mixture
