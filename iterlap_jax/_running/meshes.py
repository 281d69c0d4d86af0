"""A fit among the user's device meshes. It places its own work, so it steps outside them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._model.arguments import Call

# JAX has no one class for these errors.
_SIGNS_OF_A_MESH = "ShardingTypeError", "{Explicit:", "context mesh", "should be replicated"


def _is_explicit(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return False
    return jax.sharding.AxisType.Explicit in jax.typeof(leaf).sharding.mesh.axis_types


def on_one_device(leaf: Any) -> Any:
    """`leaf`, gathered if a mesh is part of its type."""
    if not _is_explicit(leaf):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words: Any = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(leaf))


def gathered(call: Call) -> Call:
    """The call with its data on one device."""
    if not any(map(_is_explicit, call.leaves().values())):
        return call
    return call.map(lambda _, leaf: on_one_device(leaf))


@contextlib.contextmanager
def outside_meshes(even_automatic: bool = False) -> Iterator[None]:
    """Leave the current mesh if it is in the way, and explain the errors of those that remain.

    A single fit runs within automatic axes, which its density may name.
    """
    kinds = jax.sharding.get_abstract_mesh().axis_types
    try:
        with contextlib.ExitStack() as stack:
            if jax.sharding.AxisType.Explicit in kinds or (kinds and even_automatic):
                # JAX refuses under a transformation.
                with contextlib.suppress(ValueError):
                    stack.enter_context(jax.set_mesh(None))
            yield
    except Exception as error:
        text = f"{type(error).__name__} {error}"
        if any(sign in text for sign in _SIGNS_OF_A_MESH):
            raise ValueError(
                "A fit cannot run on the explicit axes of a device mesh. Pass sharded data in "
                "`args`, outside jit, and it is gathered. Or make the mesh with "
                "axis_types=(jax.sharding.AxisType.Auto, ...)"
            ) from error
        raise
