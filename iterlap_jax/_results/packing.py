"""The parts of a fit that came from its model, as JSON and arrays.

Anything but a number, a text or None is a list that starts with the name of its kind. Only the
kinds named here can be read, so a file cannot make the reader import or call anything else.
"""

import collections
import dataclasses
import datetime
import hashlib
from typing import Any

import jax
import numpy as np

from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex
from iterlap_jax._model.formula import FormulaCode, formula_of, measure
from iterlap_jax._model.formula_limits import TooLargeError
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.mapped import CovarianceFactor, Mapped, Maps
from iterlap_jax._model.model_space import ComputedSpace, ModelSpace
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space
from iterlap_jax._results.record import Record
from iterlap_jax._results.roster import Frozen, Roster, RosterSpace, Shapes
from iterlap_jax._unstable.operations import NotArithmeticError

# These names, and those of their fields, are part of the file format.
CONSTRAINTS = {"real": Constraint, "bounds": Bounds, "simplex": Simplex, "ordered": Ordered}
_CLASSES: dict[str, Any] = CONSTRAINTS | {
    "covariance factor": CovarianceFactor,
    "mapped": Mapped,
    "maps": Maps,
    "space": Space,
    "model space": ModelSpace,
    "computed space": ComputedSpace,
    "roster space": RosterSpace,
    "roster": Roster,
    "group": Frozen,
    "shapes": Shapes,
    "record": Record,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_TIMES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}
# Equal arrays are stored once, so a program may name one several times.
_MOST_COPIES, _SPARE_BYTES = 16, 2**28


class Packer:
    """For one file.

    Attributes:
        arrays: Those that the packed items name. Equal ones, such as data, are held once.
        left_out: The operation that each result needs which could not be stored, by its name.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.left_out: dict[str, str] = {}

    def pack(self, item: Any, num_batch_axes: int = 0) -> Any:
        """`item` as JSON. A label of an unknown type becomes its text.

        Raises:
            NotArithmeticError: If a support cannot be stored.
        """

        def pack(part: Any) -> Any:
            # One roster serves all members of a batch.
            return self.pack(part, 0 if isinstance(item, Roster) else num_batch_axes)

        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, Layout):
            return ["layout"]
        if isinstance(item, Program):
            return self._program(item, num_batch_axes)
        if isinstance(item, jax.ShapeDtypeStruct):
            return ["type", item.shape, item.dtype.name]
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(item))
        if type(item) in _NAMES:
            names = [field.name for field in dataclasses.fields(item)]
            return [_NAMES[type(item)], {name: pack(getattr(item, name)) for name in names}]
        if type(item) is dict:
            return ["dict", *([pack(key), pack(value)] for key, value in item.items())]
        if isinstance(item, tuple) and hasattr(item, "_asdict"):
            return ["namedtuple", type(item).__name__, pack(item._asdict())]
        if isinstance(item, tuple | list):
            return ["tuple" if isinstance(item, tuple) else "list", *map(pack, item)]
        for name, kind in _TIMES.items():
            if isinstance(item, kind) and item == item:  # pandas's NaT is unequal to itself.
                return [name, item.isoformat()]
        if not jax.tree_util.all_leaves([item]):
            raise NotArithmeticError(f"a {type(item).__name__}")
        return str(item)

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype.kind in "OT":
            return ["objects", array.shape, *map(self.pack, array.ravel().tolist())]
        if not array.ndim and array.dtype.kind in "biuf":
            return ["number", array.item(), array.dtype.name]
        digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        name = f"model.{digest.hexdigest()[:24]}"
        self.arrays[name] = array
        return ["array", name]

    def _program(self, program: Program, num_batch_axes: int) -> Any:
        code, outputs = program.code, program.code.outputs
        try:
            self.pack(outputs)
            formula = formula_of(program, num_batch_axes, lambda results: results)
        except NotArithmeticError:
            if not isinstance(outputs, dict):
                raise
            outputs = {
                name: kind
                for name, kind in outputs.items()
                if self._can_store(program, num_batch_axes, name)
            }
            formula = formula_of(
                program, num_batch_axes, lambda results: {name: results[name] for name in outputs}
            )
        parts = jax.tree.leaves(program.constants), list(code.inputs), outputs
        steps = _with_constants(formula, self.pack)
        return ["program", steps, *map(self.pack, parts), code.size, code.is_narrow]

    def _can_store(self, program: Program, num_batch_axes: int, name: str) -> bool:
        try:
            self.pack(program.code.outputs[name])
            formula_of(program, num_batch_axes, lambda results: results[name])
        except NotArithmeticError as error:
            self.left_out[name] = str(error)
            return False
        return True


def _with_constants(formula: dict[str, Any], convert: Any) -> dict[str, Any]:
    steps = [
        [*step, [_with_constants(body, convert) for body in inner]]
        for *step, inner in formula["steps"]
    ]
    return formula | {"constants": list(map(convert, formula["constants"])), "steps": steps}


def as_labels(item: Any) -> Any:
    """Give NumPy's scalars for the arrays without axes that stand for them, also within tuples."""
    if type(item) is tuple:
        return tuple(map(as_labels, item))
    return item[()] if isinstance(item, np.ndarray) and not item.ndim else item


def _plain_type(name: str) -> np.dtype:
    """NumPy would also read the name of a type of gigabytes."""
    dtype = np.dtype(name)
    if dtype.kind not in "biufc" and dtype.name != "bfloat16":
        raise ValueError(f"{name!r} is no type of numbers")
    return dtype


def _check_copies(parts: Any, arrays: dict[str, np.ndarray]) -> None:
    """Raise if a program names the file's arrays over and over, since it may copy each."""
    named = sum(x.nbytes for x in jax.tree.leaves(parts) if isinstance(x, np.ndarray))
    if named > _SPARE_BYTES + _MOST_COPIES * sum(array.nbytes for array in arrays.values()):
        raise TooLargeError("many copies of its arrays")


def unpack(item: Any, arrays: dict[str, np.ndarray], layout: Layout, num_batch_axes: int) -> Any:
    """The inverse of `Packer.pack`."""
    if not isinstance(item, list):
        return item
    kind, *parts = item

    def inner(part: Any, num_axes: int = 0 if kind == "roster" else num_batch_axes) -> Any:
        return unpack(part, arrays, layout, num_axes)

    match kind:
        case "layout":
            return layout
        case "type":
            return jax.ShapeDtypeStruct(tuple(parts[0]), _plain_type(parts[1]))
        case "array":
            return arrays[parts[0]]
        case "number":
            return np.array(parts[0], _plain_type(parts[1])).reshape(())
        case "objects":
            labels = (as_labels(inner(part)) for part in parts[1:])
            return np.fromiter(labels, object).reshape(parts[0])
        case "dict":
            return {inner(key): inner(value) for key, value in parts}
        case "tuple" | "list":
            return (tuple if kind == "tuple" else list)(map(inner, parts))
        case "namedtuple":
            fields = inner(parts[1])
            return collections.namedtuple(parts[0], fields)(**fields)
        case "program":
            constants, inputs, outputs = (inner(part, 0) for part in parts[1:4])
            formula = _with_constants(parts[0], inner)
            _check_copies([constants, formula], arrays)
            size = measure(formula, constants, num_batch_axes, inputs, outputs, parts[5])
            # The size says how many draws may be computed at once, so the file must not lower it.
            code = FormulaCode(formula, inputs, outputs, max(parts[4], size), parts[5])
            return Program(constants, code)
    if kind in _TIMES:
        return _TIMES[kind].fromisoformat(*parts)
    return _CLASSES[kind](**{name: inner(part) for name, part in parts[0].items()})
