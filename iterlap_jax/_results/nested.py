"""The draws of a nested fit, and the stand-in for a mixture that would be too large."""

import dataclasses
from typing import NoReturn

import jax
from jax import Array

from iterlap_jax._fitting.nested.anchors import Anchors, choose, points_at
from iterlap_jax._fitting.nested.plan import MAX_WHOLE_DIM, Kind
from iterlap_jax._model.layout import Layout
from iterlap_jax._numerics.structured import Factor, Level
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.source import Arrays, Held, mixture_arrays, named, read, read_mixture
from iterlap_jax._results.table import count

_ENTRIES_AT_ONCE = 2**19
_ANCHOR_FIELDS = ("weights", "outer", "parents", "latent", "slopes", "step", "places")
_TABLE_FIELDS = ("shapes", "spread")
_OPTIONAL_FIELDS = ("offsets", *_TABLE_FIELDS)
_FACTOR_FIELDS = ("coupling", "corner")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Nested(Held):
    """The outer mixture, and the anchors that correct it and hold the latent parameters."""

    drawn_by = "nested"

    outer: GaussianMixture
    anchors: Anchors
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    kind: Kind = dataclasses.field(metadata={"static": True})

    @property
    def latent(self) -> tuple[str, ...]:
        return self.names

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.outer.weights.shape[:-1]

    @property
    def width(self) -> int:
        per_anchor = sum(leaf[0].size for leaf in jax.tree.leaves(self.anchors.factor))
        return max(1, _ENTRIES_AT_ONCE // (len(self.anchors.places) + per_anchor // 4))

    def fitted(self, mixture: GaussianMixture) -> GaussianMixture:
        return self.outer

    def choose(self, seed: Array, size: int) -> tuple[Array, ...]:
        return choose(self.anchors, seed, size)

    def origins(self, chosen: Array) -> Array:
        return chosen // self.anchors.weights.shape[1]

    def points_at(self, *rows: Array) -> Array:
        return points_at(self.anchors, self.outer.means, self.outer.scale_tril, *rows)

    def describe(self, layout: Layout) -> str:
        size = count(sum(layout.sizes[name] for name in self.names), "parameter")
        return f"Integrated out {', '.join(self.names)} ({size}) {self.kind.value}."

    def stored(self) -> tuple[Arrays, Arrays]:
        anchors = self.anchors
        extras = tuple(name for name in _OPTIONAL_FIELDS if getattr(anchors, name) is not None)
        arrays = mixture_arrays("outer.", self.outer)
        arrays |= named("anchors.", anchors, _ANCHOR_FIELDS + extras)
        if anchors.factor is not None:
            arrays |= named("factor.", anchors.factor, _FACTOR_FIELDS)
            for index, level in enumerate(anchors.factor.levels):
                arrays |= named(f"factor.{index}.", level, Level._fields)
        return {"latent": self.names, "conditional": self.kind.name.lower()}, arrays

    @classmethod
    def from_stored(cls, header: Arrays, arrays: Arrays, layout: Layout) -> "Nested":
        """The inverse of `stored`."""
        offsets, factor, tables = None, None, [None, None]
        if "anchors.offsets" in arrays:
            (offsets,) = read(arrays, "anchors.", ("offsets",))
        elif "mixture.weights" not in arrays:
            depth = sum(name.endswith(".whitener") for name in arrays)
            levels = [
                read(arrays, f"factor.{index}.", Level._fields) for index in range(depth or 1)
            ]
            factor = Factor(
                tuple(Level(*level) for level in levels), *read(arrays, "factor.", _FACTOR_FIELDS)
            )
            if header["conditional"] == "quadrature":
                tables = read(arrays, "anchors.", _TABLE_FIELDS)
        anchors = Anchors._make(
            [*read(arrays, "anchors.", _ANCHOR_FIELDS), offsets, factor, *tables]
        )
        if (
            anchors.places.shape[-1] != layout.dim
            or (anchors.latent if offsets is None else offsets).shape[:-1] != anchors.weights.shape
        ):
            raise ValueError("the anchors' shapes do not match the parameters")
        names = tuple(header["latent"])
        num_outer = layout.dim - sum(layout.sizes[name] for name in names)
        outer = read_mixture(arrays, "outer.", max(num_outer, 1))
        return cls(outer, anchors, names, Kind[header["conditional"].upper()])


class NoMixtureError(AttributeError, ValueError):
    """Also an `AttributeError`, since libraries probe objects with `hasattr`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NoMixture:
    """Stands in for the mixture of a fit that is too large to have one."""

    def __getattr__(self, name: str) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        """Raise the error that says what to use instead."""
        raise NoMixtureError(
            f"a fit of more than {MAX_WHOLE_DIM:,} parameters has no mixture over all of them. "
            "Use fit.sample for draws, and in a nested fit, fit.outer for the parameters not "
            "integrated out"
        )
