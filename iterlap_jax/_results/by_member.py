"""The draws of a batch in which some members went on alone, as to chains."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import inside_transformation, key_data
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import noise, sobol, threefry
from iterlap_jax._numerics.arrays import broadcasting
from iterlap_jax._numerics.loops import join_parts, over_batch
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.source import Source

_POOL_SIZE = 4096


class Alone(NamedTuple):
    """One member's own findings, in NumPy arrays, and in words what else was tried."""

    findings: Findings
    tried: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Such members. Their arrays differ in shape, so they are no leaves of the batch."""

    members: tuple[Alone, ...]

    def __deepcopy__(self, _: Any) -> "Table":
        return self

    @functools.cached_property
    def pool(self) -> np.ndarray:
        """Flat draws `[member, draw, d]`, which stand in for the members within a trace."""
        found = [alone.findings for alone in self.members]
        with np.errstate(all="ignore"):
            return np.stack(
                [x._source.points_for(x.mixture, np.uint32(0), _POOL_SIZE) for x in found]
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ByMember(Source):
    """`places` are in the table. The members that have -1 there draw from `usual`."""

    drawn_by = "members"

    usual: Source
    places: Any
    table: Table = dataclasses.field(metadata={"static": True})

    @property
    def latent(self) -> tuple[str, ...]:
        return self.usual.latent

    def fitted(self, mixture: GaussianMixture) -> GaussianMixture:
        return self.usual.fitted(mixture)

    def drawn_by_each(self, shape: tuple[int, ...]) -> Any:
        own = [alone.findings._source.drawn_by for alone in self.table.members]
        return np.array([*own, self.usual.drawn_by])[np.asarray(self.places)]

    def has_poor_mixture(self) -> bool:
        own = (alone.findings._source for _, alone in self._apart())
        return any(source.has_poor_mixture() for source in (self.usual, *own))

    def chunks(
        self, mixture: GaussianMixture, space: Space, key: Array, size: int
    ) -> Iterator[Any]:
        for _, (found, _) in self._apart():
            return found._source.chunks(found.mixture, space, key, size)
        return self.usual.chunks(mixture, space, key, size)

    def sample(self, mixture: GaussianMixture, space: Space, key: Array, num_samples: int) -> Any:
        if not isinstance(self.usual.fitted(mixture), GaussianMixture):
            # Without a mixture no member has draws but those in the table.
            draws = _blank_draws(space, self.places.shape, num_samples)
        else:
            draws = self.usual.sample(mixture, space, key, num_samples)
        if not num_samples:
            return draws
        if inside_transformation(self, space, key):
            return _with_pool(self, space, key, draws, num_samples)
        draws, space = jax.tree.map(np.array, draws), jax.device_get(space)
        shape = self.places.shape
        keys = threefry.split(np.asarray(key_data(key)), self.places.size).reshape(*shape, 2)  # type: ignore[arg-type]
        for index, (found, _) in self._apart():
            own = jax.tree.map(lambda leaf, at=index: leaf[at], space)
            parts = found._source.chunks(found.mixture, own, keys[index], num_samples)
            own_draws = join_parts(parts, num_samples)
            for whole, leaf in zip(*map(jax.tree.leaves, (draws, own_draws)), strict=True):
                whole[index] = leaf
        return jax.device_put(draws)

    def _apart(self) -> list[tuple[tuple[int, ...], Alone]]:
        places = np.asarray(self.places)
        return [(at, self.table.members[places[at]]) for at in map(tuple, np.argwhere(places >= 0))]


def _blank_draws(space: Space, batch_shape: tuple[int, ...], size: int) -> Any:
    points = jax.ShapeDtypeStruct((*batch_shape, size, space.layout.dim), space.layout.dtype)
    types = jax.eval_shape(over_batch(type(space).present, len(batch_shape)), space, points)
    return jax.tree.map(lambda kind: jnp.full(kind.shape, np.nan).astype(kind.dtype), types)


@broadcasting
def _with_pool(source: ByMember, space: Space, key: Array, draws: Any, size: int) -> Any:
    pool, shape = jnp.asarray(source.table.pool), source.places.shape

    def of_member(place: Array, space: Space, key: Array, usual: Any) -> Any:
        order = jnp.argsort(noise.words(sobol.seed_from(jnp.asarray(key_data(key))), _POOL_SIZE))
        own = space.present(pool[place, order[np.arange(size) % _POOL_SIZE]])
        return jax.tree.map(functools.partial(jnp.where, place >= 0), own, usual)

    keys = jax.random.split(key, shape) if shape else key
    return over_batch(of_member, len(shape))(source.places, space, keys, draws)


def member_of(batch: Findings, index: Any) -> Alone:
    """One member of findings in NumPy arrays."""
    return own_findings(jax.tree.map(lambda leaf: leaf[index], batch))


def own_findings(member: Findings) -> Alone:
    """Those of one member, whose values are known, as a single fit would have them."""
    source = member._source
    if not isinstance(source, ByMember):
        return Alone(member, ())
    if int(source.places) >= 0:
        return source.table.members[int(source.places)]
    return Alone(dataclasses.replace(member, _source=source.usual), ())
