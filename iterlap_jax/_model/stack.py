"""The densities of many members that share one program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """`arrays`, and the leaves of `space`, have a leading axis of members."""

    density: Program  # Of a point, and of one member's rows of the arrays.
    arrays: list[Any]
    space: Space
    # If the density has other coordinates than the space: their map, with the same arguments.
    to_space: Program | None = None

    def take(self, members: Any) -> "Stack":
        """The stack of some of them."""
        own = jax.tree.map(lambda leaf: leaf[members], (self.arrays, self.space))
        return dataclasses.replace(self, arrays=own[0], space=own[1])

    def member(self, index: Array | int) -> tuple[Program, Space]:
        """What a single fit of one of them takes."""
        own = self.take(index)
        return own.density.given(own.arrays), own.space

    @property
    def member_bytes(self) -> int:
        """What each holds."""
        return sum(leaf[:1].nbytes for leaf in jax.tree.leaves((self.arrays, self.space)))


def for_each(tree: Any, size: int) -> Any:
    """Leaves with a leading axis, which for known ones takes no memory."""
    xp = jnp if is_traced(tree) else np
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (size, *np.shape(leaf))), tree)
