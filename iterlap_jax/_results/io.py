"""Saving and loading: one versioned .npz file, without pickle."""

import collections
import dataclasses
import json
import math
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import check_flag, is_traced
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._model.constraints import Bounds, Constraint
from iterlap_jax._model.formula import FormulaCode
from iterlap_jax._model.formula_limits import TooLargeError
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._numerics.loops import over_batch
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.archive import read_arrays, write_arrays
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.packing import CONSTRAINTS, Packer, as_labels, unpack
from iterlap_jax._results.precision import in_own_precision, kept_in_float64, local_x64
from iterlap_jax._results.privacy import own_members, without_data
from iterlap_jax._results.result import Fit
from iterlap_jax._results.stored import read_findings, store_findings
from iterlap_jax._unstable.operations import NotArithmeticError

FORMAT_NAME = "iterlap_jax.fit"
# The last is written. Version 2 added the arrays of a nested fit, 3 those of chains, 4 the draws of
# a large field or beside a hard edge, 5 the members of a batch that went on alone, and 6 supports
# as formulas. A new entry needs no new version, since readers pass over what they do not know.
FORMAT_VERSIONS = (1, 2, 3, 4, 5, 6)
# A fit without draws, such as an empty batch, may still have so many parameters.
_UNBACKED_SIZE = 2**22
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError),
    *(RuntimeError, AttributeError, AssertionError, ArithmeticError),
)


@in_own_precision
def save(path: str | os.PathLike[str], fit: Fit, *, data: bool = True) -> None:
    """Write a fit, or a batch of fits, to exactly `path`. A failure leaves an older file intact.

    It holds a model's labels, data, deterministic sites and supports, the last two as lists of
    arithmetic, so `load` needs no model and runs no code. A site that calls out of JAX is left out,
    with a warning. A file that is replaced keeps its permissions. Part of a batch holds
    nothing of its other members.

    Args:
        path: Of the file.
        fit: One fit, or a batch.
        data: False leaves out the observations and all that needs them, and names those in a
            warning. The supports stay, since the draws need them.

    Raises:
        PermissionError: If the file is read-only.
        ValueError: If a container of the fit cannot be stored, or a support calls out of JAX.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of il.fit, got {type(fit).__name__}")
    if is_traced(fit):
        raise TypeError("save needs values: call it outside jit and vmap")
    check_flag("data", data)
    fit = own_members(fit)
    if not data:
        fit, gone = without_data(fit)
        fit = dataclasses.replace(fit, _left_out=(*fit._left_out, *gone))
        if gone:
            warnings.warn(f"Saved without {'; '.join(gone)}.", stacklevel=3)
    write_arrays(path, _to_arrays(fit))


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file written by `save`.

    Raises:
        ValueError: If the file is damaged, foreign or newer, asks for too much time or memory, or
            holds float64 while x64 is off. A PyMC fit that was made with x64 off loads either way.
    """
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a fit saved by iterlap_jax: it is no .npz file")
        file.seek(0)
        try:
            arrays = read_arrays(file, "iterlap_jax")
            header = json.loads(str(arrays["iterlap_jax"])) if arrays else {}
        except (*_DAMAGE, OSError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    _check_header(header, path)
    try:
        if not header.get("needs_x64") or has_x64():
            return _from_arrays(header, arrays)
        with local_x64():
            return kept_in_float64(_from_arrays(header, arrays))
    except TooLargeError as error:
        raise ValueError(f"{path} is refused, since a part of it needs {error}") from error
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def _check_header(header: Any, path: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT_NAME:
        raise ValueError(f"{path} is not a fit saved by iterlap_jax: it lacks the header")
    if header.get("version") not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has format version {header.get('version')}, newer than the "
            f"{FORMAT_VERSIONS[-1]} that this release reads. Upgrade iterlap_jax"
        )
    if header.get("dtype") == "float64" and not (has_x64() or header.get("needs_x64")):
        raise ValueError(
            f"{path} holds a float64 fit, which JAX would round to float32. First enable x64 with "
            'jax.config.update("jax_enable_x64", True)'
        )


def _to_arrays(fit: Fit) -> dict[str, Any]:
    own_header, arrays = store_findings(fit)
    layout, packer, num_axes = fit._space.layout, Packer(), fit.status.ndim
    # The status shows `vmap` the size of a batch whose space holds no number.
    space = over_batch(lambda space, _: space.storable(), num_axes)(fit._space, fit.status)
    try:
        model = {"space": packer.pack(space, num_axes), "record": packer.pack(fit._record)}
    except NotArithmeticError as error:
        raise ValueError(
            f"cannot save the supports of {', '.join(layout.names)}: one needs {error}, which a "
            "file cannot hold. Save draws instead, such as those of to_arviz"
        ) from error
    if packer.left_out:
        needs = ", ".join(f"{name} (it needs {what})" for name, what in packer.left_out.items())
        warnings.warn(
            "Not saved, since a file holds only bounded arithmetic: the values or log density "
            f"of {needs}. To keep them, also save what to_arviz gives",
            stacklevel=4,
        )
    model["labels"] = packer.pack(fit._membership.labels)
    parameters = [
        {"name": name, "shape": shape, "free_shape": free}
        for name, shape, free in zip(layout.names, layout.shapes, layout.free_shapes, strict=True)
    ]
    header = {
        "format": FORMAT_NAME,
        "tried": fit._tried,
        "call": fit._circumstances._asdict(),
        "method": fit._method_name,
        "dtype": layout.dtype.name,
        "structure": _encode(layout.structure),
        "parameters": parameters,
        "improper": fit._improper,
        "needs_x64": fit._needs_x64,
        "model": model,
        "errors": fit._membership.errors,
        "left_out": fit._left_out,
    }
    versions = {"version": FORMAT_VERSIONS[-1], "draws_version": own_header["version"]}
    text = json.dumps(header | own_header | versions)
    return {"iterlap_jax": np.array(text), **jax.device_get(arrays), **packer.arrays}


def _from_arrays(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fit:
    parameters = header["parameters"]
    layout = Layout(
        jax.tree.structure(_decode(header["structure"])),
        tuple(parameter["name"] for parameter in parameters),
        tuple(tuple(parameter["shape"]) for parameter in parameters),
        tuple(tuple(parameter["free_shape"]) for parameter in parameters),
        np.dtype(header["dtype"]),
    )
    held = sum(array.size for array in arrays.values())
    if layout.dtype.kind != "f" or _size_of(layout) > _UNBACKED_SIZE + 4 * held:
        raise ValueError("the parameters are larger than the draws")
    findings = read_findings(header, arrays, layout)
    membership = Membership.from_stored(header)
    if "model" in header:
        space = unpack(header["model"]["space"], arrays, layout, findings.status.ndim)
        record = unpack(header["model"]["record"], arrays, layout, 0)
        labels = as_labels(unpack(header["model"]["labels"], arrays, layout, 0))
        membership = dataclasses.replace(membership, labels=labels)
    else:
        space, record = _built_in_space(parameters, arrays, layout), None
    for constraint, shape, free in zip(
        space.constraints or (), layout.shapes, layout.free_shapes, strict=False
    ):
        # The bounds of a batch have its axes, so they cannot be asked.
        if free != (shape if isinstance(constraint, Bounds) else constraint.free_shape(shape)):
            raise ValueError(f"a parameter's shapes {shape} and {free} do not match")
    fit = Fit(
        **vars(findings),
        _space=space,
        _record=record,
        _membership=membership,
        _tried=tuple(header.get("tried", ())),
        _circumstances=Circumstances(
            *(header.get("call", {}).get(*pair) for pair in Circumstances()._asdict().items())
        ),
        _method_name=header["method"],
        _improper=tuple(header.get("improper", ())),
        _left_out=tuple(map(str, header.get("left_out", ()))),
    )
    _try_loops(fit)
    return fit


def _size_of(layout: Layout) -> int:
    return sum(abs(math.prod(shape)) for shape in (*layout.shapes, *layout.free_shapes))


def _try_loops(fit: Fit) -> None:
    """Raise if a loop of a single fit does not end at one of its draws. Others would give NaN."""
    programs = [getattr(fit._space, "derive", None), getattr(fit._record, "terms", None)]
    looping = [x for x in programs if x is not None and x.may_stall]
    if fit.status.ndim or not looping or is_failure(fit.status):
        return
    key: Any = np.zeros(2, np.uint32)
    position = [leaf[0] for leaf in jax.tree.leaves(fit._showing(()).sample(key, 1))]
    for program in looping:
        assert isinstance(program.code, FormulaCode)
        program.code.check_loops(program.constants, position)


def _built_in_space(parameters: list[Any], arrays: dict[str, np.ndarray], layout: Layout) -> Space:
    def read(index: int, parameter: dict[str, Any]) -> Constraint:
        if parameter["constraint"] != "bounds":
            return CONSTRAINTS[parameter["constraint"]]()
        limits = {side: arrays[f"parameters.{index}.{side}"] for side in parameter["limits"]}
        return Bounds(limits.get("low"), limits.get("high"))

    return Space(tuple(read(*pair) for pair in enumerate(parameters)), layout)


def _encode(structure: Any) -> Any:
    """A pytree's structure as JSON."""
    if structure.node_data() is None:
        return {"type": "leaf"}
    kind, keys = structure.node_data()
    children = [_encode(child) for child in structure.children()]
    if kind in (list, tuple, type(None)):
        return {"type": kind.__name__, "children": children}
    if kind in (dict, collections.OrderedDict) and all(type(key) in (str, int) for key in keys):
        return {"type": kind.__name__, "keys": list(keys), "children": children}
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return {
            "type": "namedtuple",
            "name": kind.__name__,
            "keys": kind._fields,
            "children": children,
        }
    raise ValueError(
        f"cannot save a position that holds a {kind.__name__} with keys {keys}. Only lists, "
        "tuples, named tuples, and dicts with str or int keys can be stored"
    )


def _decode(node: dict[str, Any]) -> Any:
    """A pytree with the structure that `_encode` described."""
    kind, children = node["type"], [_decode(child) for child in node.get("children", ())]
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["keys"])(*children)
    if kind in ("dict", "OrderedDict"):
        mapping = dict if kind == "dict" else collections.OrderedDict
        return mapping(zip(node["keys"], children, strict=True))
    return {"leaf": 0, "NoneType": None, "list": children, "tuple": tuple(children)}[kind]
