"""The draws of a mixture that reaches beyond an edge of the density."""

import dataclasses

import jax
from jax import Array

from iterlap_jax._model.layout import Layout
from iterlap_jax._numerics import noise
from iterlap_jax._results.source import Arrays, Held, named, read
from iterlap_jax._results.table import count

_ENTRIES_AT_ONCE = 2**20
_FIELDS = ("points", "weights")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Resampled(Held):
    """Flat unconstrained draws. Those of zero density have no weight."""

    drawn_by = "mixture"

    points: Array  # [draw, d]
    weights: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def width(self) -> int:
        return max(1, _ENTRIES_AT_ONCE // self.points.shape[-1])

    def choose(self, seed: Array, size: int) -> tuple[Array, ...]:
        return (noise.resample(self.weights, seed, size),)

    def points_at(self, *rows: Array) -> Array:
        return self.points[rows[0]]

    def describe(self, layout: Layout) -> str:
        return f"Resampled from {count(len(self.weights), 'draw')}, to keep within a hard edge."

    def stored(self) -> tuple[Arrays, Arrays]:
        return {}, named("resampled.", self, _FIELDS)

    @classmethod
    def from_stored(cls, header: Arrays, arrays: Arrays, layout: Layout) -> "Resampled":
        """The inverse of `stored`."""
        found = cls(*read(arrays, "resampled.", _FIELDS))
        if found.points.shape != (*found.weights.shape, layout.dim):
            raise ValueError("the draws' shapes do not match the parameters")
        return found
