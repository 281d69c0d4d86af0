"""Saving and loading: one versioned .npz file, without pickle."""

import collections
import dataclasses
import json
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Bounds, Constraint
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._numerics.loops import over_batch
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.archive import read_arrays, write_arrays
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.packing import CONSTRAINTS, Packer, unpack
from iterlap_jax._results.precision import in_own_precision, kept_in_float64, local_x64
from iterlap_jax._results.result import Fit
from iterlap_jax._results.stored import read_findings, store_findings
from iterlap_jax._unstable.operations import NotArithmeticError

FORMAT_NAME = "iterlap_jax.fit"
# A fit is written in the oldest version that can hold its draws, so that older releases read it: 2
# adds the arrays of a nested fit, 3 those of chains, 4 the draws of a large field or beside a hard
# edge, 5 the members of a batch that went on alone, and 6 supports that need formulas. Clues,
# labels, deterministic sites and newer diagnostics are optional in all, since readers pass over
# what they do not know.
FORMAT_VERSIONS = (1, 2, 3, 4, 5, 6)

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError),
    *(RuntimeError, AttributeError, AssertionError),
)


@in_own_precision
def save(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of fits, to exactly `path`. A failure leaves an older file intact.

    It holds a model's labels, data, deterministic sites and supports, the last two as lists of
    arithmetic, so `load` needs no model and runs no code. A site that calls out of JAX is left out,
    with a warning. A file that is replaced keeps its permissions.

    Raises:
        ValueError: If a container of the fit cannot be stored, or a support calls out of JAX.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of il.fit, got {type(fit).__name__}")
    if is_traced(fit):
        raise TypeError("save needs values: call it outside jit and vmap")
    write_arrays(path, _to_arrays(fit._as_single()))


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file written by `save`.

    Raises:
        ValueError: If the file is damaged, foreign or newer, or holds float64 while x64 is off.
            A PyMC fit that was made with x64 off loads either way.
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
            f"Not saved, since a file holds only arithmetic: the values or log density of {needs}. "
            "To keep them, also save what to_arviz gives",
            stacklevel=4,
        )
    model["labels"] = packer.pack(fit._membership.labels)
    parameters = [
        {"name": name, "shape": shape, "free_shape": free}
        for name, shape, free in zip(layout.names, layout.shapes, layout.free_shapes, strict=True)
    ]
    kinds = {kind: name for name, kind in CONSTRAINTS.items()}
    is_built_in = space.constraints and all(type(one) in kinds for one in space.constraints)
    if is_built_in and not getattr(space, "centring", None):
        for index, constraint in enumerate(space.constraints):
            limits = {side: limit for side, limit in vars(constraint).items() if limit is not None}
            arrays |= {f"parameters.{index}.{side}": limit for side, limit in limits.items()}
            parameters[index] |= {"constraint": kinds[type(constraint)], "limits": list(limits)}
    else:
        own_header |= {"version": 6, "draws_version": own_header["version"]}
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
    }
    text = json.dumps(header | own_header | fit._membership.stored())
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
    draws_header = header | {"version": header.get("draws_version", header["version"])}
    findings, membership = (
        read_findings(draws_header, arrays, layout),
        Membership.from_stored(header),
    )
    if "model" in header:
        space = unpack(header["model"]["space"], arrays, layout, findings.status.ndim)
        record, labels = (
            unpack(header["model"][x], arrays, layout, 0) for x in ("record", "labels")
        )
        membership = dataclasses.replace(membership, labels=labels)
    else:
        space, record = _built_in_space(parameters, arrays, layout), None
    for constraint, shape, free in zip(
        space.constraints or (), layout.shapes, layout.free_shapes, strict=False
    ):
        # The bounds of a batch have its axes, so they cannot be asked.
        if free != (shape if isinstance(constraint, Bounds) else constraint.free_shape(shape)):
            raise ValueError(f"a parameter's shapes {shape} and {free} do not match")
    return Fit(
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
    )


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
