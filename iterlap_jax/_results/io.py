"""Saving and loading: one versioned .npz file, without pickle."""

import collections
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.nested.anchors import Anchors
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.outcome import History
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._numerics.structured import Factor, Level
from iterlap_jax._results.archive import read_arrays, write_arrays
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.nested import Nested, NoMixture
from iterlap_jax._results.precision import in_own_precision, kept_in_float64, local_x64
from iterlap_jax._results.result import Fit

FORMAT_NAME = "iterlap_jax.fit"
# Version 2 adds the arrays of a nested fit. Any other is still written as version 1, which older
# releases can read. The clues are optional in both: those releases wrote none, and read past them.
FORMAT_VERSIONS = (1, 2)

_CONSTRAINTS = {"real": Constraint, "bounds": Bounds, "simplex": Simplex, "ordered": Ordered}
_MIXTURE_FIELDS = ("weights", "means", "scale_tril", "whiteners")
_FIT_FIELDS = ("log_evidence", "log_evidence_error", "reliable", "status", "batch_index")
_ANCHOR_FIELDS = ("weights", "outer", "parents", "latent", "slopes", "step", "places")
_TABLE_FIELDS = ("shapes", "spread")
_FACTOR_FIELDS = ("coupling", "corner")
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
    write_arrays(path, _to_arrays(fit))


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
    nested = fit._nested
    space = fit._space.storable(fit._central_point)
    layout = space.layout
    kinds = {kind: name for name, kind in _CONSTRAINTS.items()}
    arrays = _named("", fit, _FIT_FIELDS)
    arrays |= _named("diagnostics.", fit.diagnostics, Diagnostics._fields)
    arrays |= _named("history.", fit.history, History._fields)
    if fit._clues is not None:
        arrays |= _named("clues.", fit._clues, Clues._fields)
    if isinstance(fit.mixture, GaussianMixture):
        arrays |= _mixture_arrays("mixture.", fit.mixture)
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
        "version": 1 if nested is None else 2,
        "method": fit._method_name,
        "dtype": layout.dtype.name,
        "structure": _encode(layout.structure),
        "parameters": parameters,
        "improper": fit._improper,
        "needs_x64": fit._needs_x64,
    }
    if nested is not None:
        header |= {"latent": nested.names, "conditional": nested.kind.name.lower()}
        arrays |= _nested_arrays(nested)
    return {"iterlap_jax": np.array(json.dumps(header)), **jax.device_get(arrays)}


def _named(group: str, holder: Any, fields: tuple[str, ...]) -> dict[str, Any]:
    return {group + name: getattr(holder, name) for name in fields}


def _mixture_arrays(group: str, mixture: GaussianMixture) -> dict[str, Any]:
    pairs = zip(_MIXTURE_FIELDS, jax.tree.leaves(mixture), strict=True)
    return {group + name: value for name, value in pairs}


def _nested_arrays(nested: Nested) -> dict[str, Any]:
    anchors = nested.anchors
    tables = () if anchors.shapes is None else _TABLE_FIELDS
    arrays = _mixture_arrays("outer.", nested.outer)
    arrays |= _named("anchors.", anchors, _ANCHOR_FIELDS + tables)
    if anchors.factor is not None:
        arrays |= _named("factor.", anchors.factor, _FACTOR_FIELDS)
        for index, level in enumerate(anchors.factor.levels):
            arrays |= _named(f"factor.{index}.", level, Level._fields)
    return arrays


def _read(arrays: dict[str, np.ndarray], group: str, fields: tuple[str, ...]) -> list[Any]:
    return [jnp.asarray(arrays[group + name]) for name in fields]


def _read_mixture(arrays: dict[str, np.ndarray], group: str, dim: int) -> GaussianMixture:
    mixture = GaussianMixture.tree_unflatten(None, _read(arrays, group, _MIXTURE_FIELDS))
    square = (*mixture.weights.shape, dim, dim)
    if [leaf.shape for leaf in jax.tree.leaves(mixture)[1:]] != [square[:-1], square, square]:
        raise ValueError("the mixture's shapes do not match the parameters")
    return mixture


def _read_nested(header: dict[str, Any], arrays: dict[str, np.ndarray], layout: Layout) -> Nested:
    factor, tables = None, [None, None]
    if "mixture.weights" not in arrays:
        depth = sum(name.endswith(".whitener") for name in arrays)
        levels = [_read(arrays, f"factor.{index}.", Level._fields) for index in range(depth or 1)]
        factor = Factor(
            tuple(Level(*level) for level in levels), *_read(arrays, "factor.", _FACTOR_FIELDS)
        )
        if header["conditional"] == "quadrature":
            tables = _read(arrays, "anchors.", _TABLE_FIELDS)
    anchors = Anchors._make([*_read(arrays, "anchors.", _ANCHOR_FIELDS), factor, *tables])
    if anchors.places.shape[-1] != layout.dim or anchors.latent.shape[:-1] != anchors.weights.shape:
        raise ValueError("the anchors' shapes do not match the parameters")
    names = tuple(header["latent"])
    num_outer = layout.dim - sum(layout.sizes[name] for name in names)
    outer = _read_mixture(arrays, "outer.", max(num_outer, 1))
    return Nested(outer, anchors, names, Kind[header["conditional"].upper()])


def _read_clues(arrays: dict[str, np.ndarray], layout: Layout) -> Clues | None:
    if "clues.point" not in arrays:
        return None
    clues = Clues(*_read(arrays, "clues.", Clues._fields))
    if clues.point.shape[-1:] != (layout.dim,):
        raise ValueError("the clues' shapes do not match the parameters")
    return clues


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
    nested = None if header["version"] == 1 else _read_nested(header, arrays, layout)
    mixture: Any = NoMixture()
    if nested is None or nested.anchors.factor is None:
        mixture = _read_mixture(arrays, "mixture.", layout.dim)
    return Fit(
        mixture=mixture,
        diagnostics=Diagnostics(*_read(arrays, "diagnostics.", Diagnostics._fields)),
        history=History(*_read(arrays, "history.", History._fields)),
        _space=Space(constraints, layout),
        _nested=nested,
        _clues=_read_clues(arrays, layout),
        _method_name=header["method"],
        _improper=tuple(header.get("improper", ())),
        **dict(zip(_FIT_FIELDS, _read(arrays, "", _FIT_FIELDS), strict=True)),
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
