"""Findings as entries of a file's header and as named arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.outcome import History
from iterlap_jax._model.layout import Layout
from iterlap_jax._results.by_member import Alone, ByMember, Table
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.nested import Nested, NoMixture
from iterlap_jax._results.resampled import Resampled
from iterlap_jax._results.source import (
    Arrays,
    FromMixture,
    Source,
    mixture_arrays,
    named,
    read,
    read_mixture,
)

_HELD: dict[str, type[Nested | Chains]] = {kind.drawn_by: kind for kind in (Nested, Chains)}
_FIELDS = ("log_evidence", "log_evidence_error", "reliable", "status", "batch_index")


def store_findings(found: Findings) -> tuple[Arrays, Arrays]:
    """The entries and the arrays."""
    source = found._source
    if isinstance(source, ByMember):
        return _store_members(found, source)
    header, arrays = source.stored()
    arrays |= named("", found, _FIELDS) | named("history.", found.history, History._fields)
    arrays |= named("diagnostics.", found.diagnostics, Diagnostics._fields)
    if found._clues is not None:
        arrays |= named("clues.", found._clues, Clues._fields)
    if isinstance(found.mixture, GaussianMixture):
        arrays |= mixture_arrays("mixture.", found.mixture)
    # Format 6 says by this number whether a nested fit has offsets.
    version = 4 if "anchors.offsets" in arrays else 2
    return header | {"version": version, "drawn_by": source.drawn_by}, arrays


def _store_members(found: Findings, source: ByMember) -> tuple[Arrays, Arrays]:
    header, arrays = store_findings(dataclasses.replace(found, _source=source.usual))
    members = []
    for number, (own, tried) in enumerate(source.table.members):
        own_header, own_arrays = store_findings(own)
        members.append(own_header | {"tried": tried})
        arrays |= {f"members.{number}/{name}": array for name, array in own_arrays.items()}
    header |= {"usual_version": header["version"], "members": members}
    return header, arrays | {"members.places": source.places}


def read_findings(header: Arrays, arrays: Arrays, layout: Layout) -> Findings:
    """The inverse of `store_findings`."""
    if "members" in header:
        return _read_members(header, arrays, layout)
    drawn_by = header.get("drawn_by", "nested" if "latent" in header else "mixture")
    source: Source = FromMixture()
    if "resampled.points" in arrays:
        source = Resampled.from_stored(header, arrays, layout)
    elif drawn_by != source.drawn_by:
        source = _HELD[drawn_by].from_stored(header, arrays, layout)
    mixture: Any = NoMixture()
    if "mixture.weights" in arrays or (
        isinstance(source, FromMixture) and "usual_version" not in header
    ):
        mixture = read_mixture(arrays, "mixture.", layout.dim)
    return Findings(
        mixture=mixture,
        diagnostics=_read_diagnostics(arrays),
        history=History(*read(arrays, "history.", History._fields)),
        _source=source,
        _clues=_read_clues(arrays, layout),
        **dict(zip(_FIELDS, read(arrays, "", _FIELDS), strict=True)),
    )


def _read_members(header: Arrays, arrays: Arrays, layout: Layout) -> Findings:
    groups: dict[str, Arrays] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group, {})[name] = array
    members = tuple(
        Alone(
            jax.device_get(read_findings(own, groups[f"members.{number}"], layout)),
            tuple(own["tried"]),
        )
        for number, own in enumerate(header["members"])
    )
    usual = {name: entry for name, entry in header.items() if name != "members"}
    found = read_findings(usual, groups[""], layout)
    places = arrays["members.places"]
    if places.shape != found.status.shape or (places >= len(members)).any():
        raise ValueError("the members' places do not match the batch")
    return dataclasses.replace(
        found, _source=ByMember(found._source, jnp.asarray(places), Table(members))
    )


def _read_diagnostics(arrays: dict[str, np.ndarray]) -> Diagnostics:
    """Figures that an older file lacks follow from those that it has."""
    relative_ess = arrays["diagnostics.relative_ess"]
    ess = relative_ess * Method.diagnostic_draws
    if "anchors.weights" in arrays:
        with np.errstate(all="ignore"):
            ess = 0 * ess + 1 / (arrays["anchors.weights"].sum(axis=-1) ** 2).sum(axis=-1)
    older = {"ess": ess, "r_hat": 0 * ess + 1, "num_divergences": np.zeros(ess.shape, np.int32)}
    older |= {"outside_mass": 0 * ess, "nan_mass": 0 * ess}
    # Chains that followed no search claimed that it was exhausted.
    has_searched = (arrays["diagnostics.num_modes"] > 0) | ("chains.points" not in arrays)
    older["modes_searched"] = has_searched
    known = {f"diagnostics.{name}": figure for name, figure in older.items()} | arrays
    return Diagnostics(*read(known, "diagnostics.", Diagnostics._fields))


def _read_clues(arrays: dict[str, np.ndarray], layout: Layout) -> Clues | None:
    if "clues.point" not in arrays:
        return None
    older = np.full(arrays["status"].shape, layout.dtype == np.float32)
    clues = Clues(*read({"clues.in_float32": older} | arrays, "clues.", Clues._fields))
    if clues.point.shape[-1:] != (layout.dim,):
        raise ValueError("the clues' shapes do not match the parameters")
    return clues
