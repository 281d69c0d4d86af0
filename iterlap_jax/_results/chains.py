"""The draws that chains made."""

import dataclasses

import jax
import numpy as np
from jax import Array

from iterlap_jax._model.layout import Layout
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._results.source import Arrays, Held, named, read
from iterlap_jax._results.table import count

_ENTRIES_AT_ONCE = 2**20
_FIELDS = ("points", "log_densities", "divergences", "mixture_passed")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Chains(Held):
    """Flat unconstrained draws in their order. Each further array has a number for each."""

    drawn_by = "chains"

    points: Array  # [chain, draw, d]
    log_densities: Array  # With the Jacobian.
    divergences: Array  # Since the draw before.
    mixture_passed: Array  # One flag: whether the fit's mixture passes the checks of a mixture.

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.points.shape[:-3]

    @property
    def width(self) -> int:
        return max(1, _ENTRIES_AT_ONCE // self.points.shape[-1])

    def choose(self, seed: Array, size: int) -> tuple[Array, ...]:
        # No draw repeats before all have been given.
        xp, total = namespace(seed), self.log_densities.size
        order = xp.argsort(noise.words(seed, total), stable=True)
        return (order[xp.arange(size) % total],)

    def points_at(self, *rows: Array) -> Array:
        return self.points.reshape(-1, self.points.shape[-1])[rows[0]]

    def has_poor_mixture(self) -> bool:
        return not np.asarray(self.mixture_passed).all()

    def describe(self, layout: Layout) -> str:
        num_chains, length = self.log_densities.shape
        return f"Drawn by {count(num_chains, 'Hamiltonian chain')} of {count(length, 'draw')}."

    def in_order(self, num_chains: int, length: int) -> tuple[np.ndarray, Arrays]:
        """Flat points of one fit, spread evenly over its chains in turn, and ArviZ's statistics.

        Where more are asked for than were made, each repeats in its place, so an ESS stays true.
        """
        held, size = jax.device_get(self), num_chains * length
        places = (np.arange(1, size + 1) * held.log_densities.size - 1) // size
        diverging = np.diff(held.divergences.cumsum()[places], prepend=0) > 0
        statistics = {"diverging": diverging, "lp": held.log_densities.ravel()[places]}
        shaped = {name: values.reshape(num_chains, length) for name, values in statistics.items()}
        return held.points_at(places), shaped

    def stored(self) -> tuple[Arrays, Arrays]:
        return {}, named("chains.", self, _FIELDS)

    @classmethod
    def from_stored(cls, header: Arrays, arrays: Arrays, layout: Layout) -> "Chains":
        """The inverse of `stored`."""
        chains = cls(*read(arrays, "chains.", _FIELDS))
        shape = chains.log_densities.shape
        if (
            chains.points.shape != (*shape, layout.dim)
            or chains.divergences.shape != shape
            or len(shape) < 2
        ):
            raise ValueError("the chains' shapes do not match the parameters")
        return chains
