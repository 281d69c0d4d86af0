"""Members whose data differ in length, merged into a few groups that each share one program."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._model.outline import Outline

# Each padded length costs about a second of compiling, so they lie far apart.
_LEAST_LENGTH, _STEP = 32, 8


def padded_length(length: int, longest: int) -> int:
    """Powers of two, so that another batch like this one reuses its programs."""
    size = max(_LEAST_LENGTH, 1 << (longest - 1).bit_length())
    while size // _STEP >= max(length, _LEAST_LENGTH):
        size //= _STEP
    return size if length else 0


class Sketch(NamedTuple):
    """Members with one trace. Its arguments are a position, and then their `inputs`."""

    outline: Outline
    rows: list[int]
    inputs: list[np.ndarray]  # With a leading axis of members.
    lengths: Hashable  # The padded ones.
    # A whole trace, at the padded lengths or not. `outline` may have lost its equations.
    trace_whole: Callable[[bool], Outline]


@dataclasses.dataclass(frozen=True)
class Merged:
    """Members that one template computes for. `arrays` hold all that differs between them."""

    template: Outline
    rows: np.ndarray
    types: list[Any]  # Of each member's results.
    arrays: list[np.ndarray]
    _places: dict[int, tuple[int, Any]]  # For a slot: its array, and its index in a member's row.
    _shared: dict[int, Any]
    _classes: np.ndarray  # For each size, its place in the first array; -1 if it is the template's.

    def compute(self, wanted: Any, position: Any, arrays: list[Any]) -> Any:
        """A pytree of the template's slots, given one member's rows of the `arrays`."""
        own, pairs = list(arrays[0]), zip(self._classes, self.template.sizes.tolist(), strict=True)
        sizes = [size if place < 0 else own[place] for place, size in pairs]
        known = dict(zip(self.template.inputs, jax.tree.leaves(position), strict=False))
        for slot, (array, index) in self._places.items():
            known[slot] = (
                arrays[array]
                if index is None
                else jax.lax.index_in_dim(arrays[array], index, 0, False)
            )
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return self.template.evaluate(wanted, self._shared | known, sizes)

    def given(self, slot: int) -> np.ndarray | None:
        """Each member's value of an input or a constant; None for any other slot."""
        if slot in self._shared:
            return np.broadcast_to(self._shared[slot], (len(self.rows), *self._shared[slot].shape))
        array, index = self._places.get(slot, (None, None))
        return None if array is None else self.arrays[array][:, ... if index is None else index]


def merge(sketches: list[Sketch]) -> list[Merged]:
    """A member that no other trace can stand in for makes a group of its own."""
    alike: dict[Hashable, list[tuple[Outline, list[Sketch]]]] = collections.defaultdict(list)
    for sketch in sorted(sketches, key=lambda sketch: -sketch.outline.sizes.sum()):
        groups = alike[sketch.outline.form, sketch.lengths]
        fitting = (own for template, own in groups if _holds(template, sketch.outline))
        if (members := next(fitting, None)) is None:
            groups.append((_template_for(sketch), members := []))
        members.append(sketch)
    return [_merged(*group) for groups in alike.values() for group in groups]


def _holds(template: Outline, outline: Outline) -> bool:
    return bool((outline.sizes <= template.sizes).all())


def _template_for(sketch: Sketch) -> Outline:
    # A model need not accept padded data.
    with contextlib.suppress(Exception):
        padded = sketch.trace_whole(True)
        if padded.form == sketch.outline.form and _holds(padded, sketch.outline):
            return padded
    return sketch.trace_whole(False)


def _padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Along the last axes."""
    for axis, length in enumerate(shape, -len(shape)):
        if values.shape[axis] < length:
            values = values.take(np.arange(length), axis, mode="clip")
    return values


def _merged(template: Outline, sketches: list[Sketch]) -> Merged:
    owners = np.repeat(np.arange(len(sketches)), [len(sketch.rows) for sketch in sketches])
    sizes = np.stack([template.sizes, *(sketch.outline.sizes for sketch in sketches)], axis=1)
    kinds: dict[bytes, int] = {}
    classes = np.array(
        [kinds.setdefault(x.tobytes(), len(kinds)) if np.ptp(x) else -1 for x in sizes], int
    )
    arrays = [sizes[[list(classes).index(kind) for kind in kinds.values()], 1:].T[owners]]
    places: dict[int, tuple[int, Any]] = {}
    shared, scalars = {}, collections.defaultdict(list)

    count = len(sketches[0].inputs)
    for at, slot in enumerate(template.inputs[len(template.inputs) - count :]):
        places[slot] = len(arrays), None
        parts = [_padded(sketch.inputs[at], template.shape_of(slot)) for sketch in sketches]
        arrays.append(np.concatenate(parts))
    for slot in template.constants:
        values, shape = [x.outline.constants[slot] for x in sketches], template.shape_of(slot)
        if not isinstance(values[0], np.ndarray):
            shared[slot] = values[0]
        elif not shape:
            scalars[values[0].dtype].append((slot, values))
        elif all(np.array_equal(values[0], other) for other in values[1:]):
            shared[slot] = _padded(values[0], shape)
        else:
            places[slot] = len(arrays), None
            arrays.append(np.stack([_padded(own, shape) for own in values])[owners])
    for columns in scalars.values():
        places |= {slot: (len(arrays), index) for index, (slot, _) in enumerate(columns)}
        arrays.append(np.array([values for _, values in columns]).T[owners])

    rows = np.concatenate([sketch.rows for sketch in sketches])
    types = [sketches[owner].outline.types for owner in owners]
    return Merged(template, rows, types, arrays, places, shared, classes)
