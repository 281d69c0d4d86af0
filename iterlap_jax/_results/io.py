"""Saving and loading: one versioned .npz file, without pickle."""

import collections
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.archive import read_arrays, write_arrays
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.precision import in_own_precision, kept_in_float64, local_x64
from iterlap_jax._results.result import Fit
from iterlap_jax._results.stored import read_findings, store_findings

FORMAT_NAME = "iterlap_jax.fit"
# A fit is written in the oldest version that can hold its draws, so that older releases read it: 2
# adds the arrays of a nested fit, 3 those of chains, 4 the draws of a large field or beside a hard
# edge, and 5 the members of a batch that went on alone. Clues, labels and newer diagnostics are
# optional in all, since readers pass over what they do not know.
FORMAT_VERSIONS = (1, 2, 3, 4, 5)

_CONSTRAINTS = {"real": Constraint, "bounds": Bounds, "simplex": Simplex, "ordered": Ordered}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


@in_own_precision
def save(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of fits, to exactly `path`. A failure leaves an older file intact.

    The file holds no code, so `load` needs no target. One that it replaces keeps its permissions.

    Raises:
        ValueError: If a container or a constraint of the fit cannot be stored.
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
    space = fit._space.storable(fit._central_point)
    layout = space.layout
    kinds = {kind: name for name, kind in _CONSTRAINTS.items()}
    parameters = []
    for index, constraint in enumerate(space.constraints):
        name = layout.names[index]
        if type(constraint) not in kinds:
            raise ValueError(
                f"cannot save the constraint of {name}, {constraint}. Only positive, interval, "
                "greater_than, less_than, simplex and ordered can be stored"
            )
        limits = {side: limit for side, limit in vars(constraint).items() if limit is not None}
        arrays |= {f"parameters.{index}.{side}": limit for side, limit in limits.items()}
        parameters.append(
            {
                "name": name,
                "shape": layout.shapes[index],
                "free_shape": layout.free_shapes[index],
                "constraint": kinds[type(constraint)],
                "limits": list(limits),
            }
        )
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
    }
    text = json.dumps(header | own_header | fit._membership.stored())
    return {"iterlap_jax": np.array(text), **jax.device_get(arrays)}


def _from_arrays(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fit:
    def read_constraint(index: int, parameter: dict[str, Any]) -> Constraint:
        if parameter["constraint"] != "bounds":
            return _CONSTRAINTS[parameter["constraint"]]()
        limits = {side: arrays[f"parameters.{index}.{side}"] for side in parameter["limits"]}
        return Bounds(limits.get("low"), limits.get("high"))

    parameters = header["parameters"]
    layout = Layout(
        jax.tree.structure(_decode(header["structure"])),
        tuple(parameter["name"] for parameter in parameters),
        tuple(tuple(parameter["shape"]) for parameter in parameters),
        tuple(tuple(parameter["free_shape"]) for parameter in parameters),
        np.dtype(header["dtype"]),
    )
    constraints = tuple(read_constraint(*pair) for pair in enumerate(parameters))
    for constraint, shape, free in zip(constraints, layout.shapes, layout.free_shapes, strict=True):
        # The bounds of a batch have its axes, so they cannot be asked.
        if free != (shape if isinstance(constraint, Bounds) else constraint.free_shape(shape)):
            raise ValueError(f"a parameter's shapes {shape} and {free} do not match")
    return Fit(
        **vars(read_findings(header, arrays, layout)),
        _space=Space(constraints, layout),
        _membership=Membership.from_stored(header),
        _tried=tuple(header.get("tried", ())),
        _circumstances=Circumstances(
            *(header.get("call", {}).get(*pair) for pair in Circumstances()._asdict().items())
        ),
        _method_name=header["method"],
        _improper=tuple(header.get("improper", ())),
    )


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
