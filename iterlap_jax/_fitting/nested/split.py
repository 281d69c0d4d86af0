"""Where the outer and the latent parameters lie in the flat vector, and how to read the Hessian."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._numerics.sparsity import Arrangement, colour_columns


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """The working vector: outer parameters, then blocks of latent ones, then their border.

    Padding fills up the blocks, and stands in for the outer parameters if there are none. It is
    standard normal, so it changes no result.
    """

    sources: Array  # The index in the model's vector of each working entry; -1 for padding.
    places: Array  # The inverse of that map.
    colours: Array  # Of the entries in blocks. One product reads all columns of a colour.
    entries: Array  # [links?, count, k, k]: each entry's index among the products; -1 if zero.
    partners: Array  # [colour, row]: the row's column of that colour, or -1.
    pairs: Array  # [colour, row]: the index of that entry among blocks and links.
    num_outer: int = _static()
    is_padded: bool = _static()

    @property
    def num_latent(self) -> int:
        """With padding."""
        return len(self.sources) - self.num_outer

    @property
    def num_border(self) -> int:
        """How many latent entries are in no block."""
        return self.num_latent - len(self.colours)

    @property
    def num_products(self) -> int:
        """How many Hessian products give the latent parameters' whole Hessian."""
        return len(self.partners) + self.num_border

    @property
    def operations_per_factor(self) -> int:
        """Roughly the nanoseconds of factorising that Hessian."""
        width = self.block_size * (2 if self.is_chain else 1) + self.num_border
        return self.num_latent * width * (10 + width // 8)

    @property
    def is_dense(self) -> bool:
        """Whether most latent entries need a product of their own."""
        return self.num_products > 0.75 * self.num_latent

    @property
    def block_size(self) -> int:
        """How many entries each block has."""
        return self.entries.shape[-1]

    @property
    def is_chain(self) -> bool:
        """Whether each block is linked to the one before."""
        return len(self.entries) > 1


def split_for(is_latent: np.ndarray, arrangement: Arrangement) -> Split:
    """The split of a vector whose latent entries have this arrangement."""
    outer = np.flatnonzero(~is_latent) if not is_latent.all() else np.array([-1])
    latent = np.append(np.flatnonzero(is_latent), -1)
    sources = np.concatenate([outer, latent[arrangement.slots.ravel()], latent[arrangement.border]])
    places = np.argsort(sources)[(sources < 0).sum() :]

    (count, width), colours = arrangement.slots.shape, colour_columns(arrangement)
    if arrangement.pattern is None:
        rows, columns = np.indices((width, width)).reshape(2, -1)
    else:
        rows, columns = arrangement.pattern.nonzero()
    # Only the lower half of the chain is held, so an entry above it is read as its mirror image.
    is_held = rows // width >= columns // width
    lower, upper = np.where(is_held, rows, columns), np.where(is_held, columns, rows)
    entries = np.full((1 + arrangement.is_chain, count, width, width), -1)
    index = lower // width - upper // width, lower // width, lower % width, upper % width
    flat = np.ravel_multi_index(index, entries.shape)
    entries.flat[flat[is_held]] = (colours[columns] * count * width + rows)[is_held]
    partners, pairs = np.full((2, colours.max() + 1, count * width), -1)
    partners[colours[columns], rows], pairs[colours[columns], rows] = columns, flat
    tables: list[Any] = [sources, places, colours, entries, partners, pairs]
    return Split(
        *(table.astype(np.int32) for table in tables),
        num_outer=len(outer),  # type: ignore[misc]
        is_padded=bool((sources < 0).any()),
    )
