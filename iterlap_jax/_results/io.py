"""Saving and loading: one versioned .npz file, without pickle."""

import collections
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.outcome import History
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.result import Fit

FORMAT_NAME = "iterlap_jax.fit"
FORMAT_VERSION = 1

_CONSTRAINTS = {"real": Constraint, "bounds": Bounds, "simplex": Simplex, "ordered": Ordered}
_MIXTURE_FIELDS = ("weights", "means", "scale_tril", "whiteners")
_FIT_FIELDS = ("log_evidence", "log_evidence_error", "reliable", "status", "batch_index")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def save(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of fits, to exactly `path`. A failure leaves an older file intact.

    The file holds no code, so `load` needs no target.

    Raises:
        ValueError: If a container or a constraint of the fit cannot be stored.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of il.fit, got {type(fit).__name__}")
    if is_traced(fit):
        raise TypeError("save needs values: call it outside jit and vmap")
    arrays = _to_arrays(fit)
    destination = Path(path).resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {destination.parent}")
    temporary = destination.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file written by `save`.

    Raises:
        ValueError: If the file is damaged, foreign or newer, or holds float64 while x64 is off.
    """
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a fit saved by iterlap_jax: it is no .npz file")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive) if "iterlap_jax" in archive else None
            header = {} if arrays is None else json.loads(str(arrays["iterlap_jax"]))
        except (*_DAMAGE, OSError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    _check_header(header, path)
    try:
        return _from_arrays(header, arrays or {})
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def _check_header(header: Any, path: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT_NAME:
        raise ValueError(f"{path} is not a fit saved by iterlap_jax: it lacks the header")
    if header.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header.get('version')}, newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade iterlap_jax"
        )
    if header.get("dtype") == "float64" and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            f"{path} holds a float64 fit, which JAX would round to float32. First enable x64 with "
            'jax.config.update("jax_enable_x64", True)'
        )


def _to_arrays(fit: Fit) -> dict[str, Any]:
    space = fit._space.storable(fit.mixture)
    layout = space.layout
    kinds = {kind: name for name, kind in _CONSTRAINTS.items()}
    arrays = {name: getattr(fit, name) for name in _FIT_FIELDS}
    for group, fields, values in (
        ("mixture", _MIXTURE_FIELDS, jax.tree.leaves(fit.mixture)),
        ("diagnostics", Diagnostics._fields, fit.diagnostics),
        ("history", History._fields, fit.history),
    ):
        arrays |= {f"{group}.{name}": value for name, value in zip(fields, values, strict=True)}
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
        "version": FORMAT_VERSION,
        "method": fit._method_name,
        "dtype": layout.dtype.name,
        "structure": _encode(layout.structure),
        "parameters": parameters,
    }
    return {"iterlap_jax": np.array(json.dumps(header)), **jax.device_get(arrays)}


def _from_arrays(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fit:
    def read(group: str, fields: tuple[str, ...]) -> list[jax.Array]:
        return [jnp.asarray(arrays[group + name]) for name in fields]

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
    mixture = GaussianMixture.tree_unflatten(None, read("mixture.", _MIXTURE_FIELDS))
    square = (*mixture.weights.shape, layout.dim, layout.dim)
    if [leaf.shape for leaf in jax.tree.leaves(mixture)[1:]] != [square[:-1], square, square]:
        raise ValueError("the mixture's shapes do not match the parameters")
    return Fit(
        mixture=mixture,
        diagnostics=Diagnostics(*read("diagnostics.", Diagnostics._fields)),
        history=History(*read("history.", History._fields)),
        _space=Space(tuple(read_constraint(*pair) for pair in enumerate(parameters)), layout),
        _method_name=header["method"],
        **dict(zip(_FIT_FIELDS, read("", _FIT_FIELDS), strict=True)),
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
