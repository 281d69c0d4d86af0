"""How much work is done together, which depends on what runs it."""

from typing import NamedTuple

import jax
import numpy as np

from iterlap_jax._numerics.arrays import Namespace


class Widths(NamedTuple):
    """The most of each thing that is processed at once."""

    components: int  # Whose densities are evaluated.
    moves: int  # Components that take a refinement step.
    searches: int
    entries: int  # Intermediate numbers in a chunk of evaluations.
    members: int  # Of a batch.


# NumPy pays for every operation, so it takes many lanes at once. Compiled CPU code prefers
# narrow blocks to idle lanes: chunks of 8 and 32 members were no faster than single fits.
_NUMPY = Widths(components=8, moves=32, searches=32, entries=2**22, members=1)
_CPU = Widths(components=8, moves=1, searches=4, entries=2**22, members=1)
_ACCELERATOR = Widths(components=32, moves=32, searches=256, entries=2**28, members=1024)


def on_cpu() -> bool:
    """Whether compiled programs run on the CPU."""
    return jax.default_backend() == "cpu"


def widths_for(xp: Namespace) -> Widths:
    """The widths that suit an array library, on the default device."""
    return _NUMPY if xp is np else _CPU if on_cpu() else _ACCELERATOR
