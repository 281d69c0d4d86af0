"""Arrays of draws by rows that are too large to hold. This module needs xarray."""

import math
from typing import Any

import jax
import numpy as np
import xarray
from xarray.core import indexing

from iterlap_jax._model.program import Program
from iterlap_jax._numerics.compiling import has_x64

_ENTRIES_AT_ONCE = 2**22


class DerivedArray(xarray.backends.BackendArray):
    """The one output of a program at every draw. Like a file, it is read only in the part asked."""

    def __init__(self, program: Program, draws: Any, sample_shape: tuple[int, ...]) -> None:
        (output,) = jax.tree.leaves(program.code.outputs)
        self.shape, self.dtype = sample_shape + output.shape, output.dtype
        self._program, self._draws, self._has_x64 = program, draws, has_x64()

    def as_variable(self, dims: Any) -> xarray.Variable:
        """What a dataset holds."""
        return xarray.Variable(dims, indexing.LazilyIndexedArray(self))

    def __deepcopy__(self, _: Any) -> "DerivedArray":
        return self

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        chains, draws, *entries = map(np.atleast_1d, picks)
        rows = (chains[:, None] * self.shape[1] + draws).ravel()
        result = np.empty((len(rows), *map(len, entries)), self.dtype)
        width = max(1, _ENTRIES_AT_ONCE // max(1, math.prod(self.shape[2:])))
        for offset in range(0, len(rows), width):
            part = self._compute(rows[offset : offset + width])
            result[offset : offset + width] = part[(slice(None), *np.ix_(*entries))]
        return result.reshape([len(pick) for pick in picks if pick.ndim])

    def _compute(self, rows: np.ndarray) -> np.ndarray:
        with jax.enable_x64(self._has_x64):
            found = self._program.map(jax.tree.map(lambda leaf: leaf[rows], self._draws))
        return jax.tree.leaves(found)[0]
