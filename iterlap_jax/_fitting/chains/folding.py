"""Exact symmetries whose images no chain can cross to, such as swapped labels. On NumPy only.

The chains then work on one labelling: every point is taken to its image nearest a reference. The
draws are relabelled at random afterwards, and the evidence is multiplied by the number of images.
"""

from typing import Any

import numpy as np

from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import signed_permutations, split_leaves
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

_MAX_CANDIDATES, _MAX_IMAGES, _MAX_ENTRIES = 96, 1024, 2**21
# Chains cross a shallower dip in the log density by themselves.
VALLEY = 3.0


class Folding:
    """The group of signed permutations of the constrained values that has been found so far."""

    def __init__(self, space: Space, evaluate: ValueAndGrad) -> None:
        self._space, self._evaluate = space, evaluate
        size = sum(int(np.prod(shape)) for shape in space.layout.shapes)
        # Each row holds, for each entry, its source counted from one, with the sign.
        self._group = np.arange(1, size + 1)[None]
        self._candidates: Any = None
        self._reference: Any = None
        self._weights: Any = None

    @property
    def num_images(self) -> int:
        """Of a point, with itself."""
        return len(self._group)

    def learn_and_align(self, points: Any, recent: Any) -> Any:
        """Look for symmetries at the chains' `points`, and align them to the first's draws."""
        self._add_generators(points, recent)
        if self.num_images == 1:
            return points
        values = self._values(recent[0])
        variances = values.var(axis=0)
        self._reference = values.mean(axis=0)
        self._weights = np.where(variances > 0, 1 / variances, 0)
        return self.align(points)

    def align(self, points: Any) -> Any:
        """The images of `points[..., d]` that are nearest the reference."""
        if self.num_images == 1:
            return points
        return self._mapped(points, self._nearest(points))

    def is_aligned(self, points: Any) -> Any:
        """Whether each of `points[n, d]` is its own nearest image."""
        return self._nearest(points) == 0 if self.num_images > 1 else np.ones(len(points), bool)

    def spread(self, points: Any, seed: Any) -> Any:
        """A random image of each of `points[..., d]`, with all images equally often."""
        if self.num_images == 1:
            return points
        order = noise.words(seed, points.size // points.shape[-1]).argsort()
        return self._mapped(points, order % self.num_images)

    def _values(self, points: Any) -> Any:
        return join_rows(self._space.constrain_rows(points.reshape(-1, points.shape[-1])))

    def _points(self, values: Any) -> Any:
        return self._space.unconstrain_rows(split_leaves(values, self._space.layout.shapes))

    def _nearest(self, points: Any) -> Any:
        values = self._values(points)
        distances = [
            (_apply(one, values) - self._reference) ** 2 @ self._weights for one in self._group
        ]
        return np.nan_to_num(distances, nan=np.inf).argmin(axis=0)

    def _mapped(self, points: Any, choices: Any) -> Any:
        flat, values = points.reshape(-1, points.shape[-1]).copy(), self._values(points)
        for choice in np.unique(choices[choices > 0]):
            values[choices == choice] = _apply(self._group[choice], values[choices == choice])
        images = self._points(values)
        # A value that has been rounded onto its bound has no image.
        is_moved = (choices > 0) & np.isfinite(images).all(axis=1)
        flat[is_moved] = images[is_moved]
        return flat.reshape(points.shape)

    def _add_generators(self, points: Any, recent: Any) -> None:
        values = self._values(points)
        if self._candidates is None:
            limit = min(_MAX_CANDIDATES, max(4, _MAX_ENTRIES // values.shape[1]))
            sources, signs = signed_permutations(self._space.layout.shapes, limit)
            maps = (sources + 1) * signs
            self._candidates = maps[self._are_exact(maps, points[:1], values[:1])[0]]
        known = {one.tobytes() for one in self._group}
        maps = self._candidates[[one.tobytes() not in known for one in self._candidates]]
        # On a curved ridge, a few points can see a valley by chance. So more of them must agree.
        more = recent[:, :: -max(1, recent.shape[1] // 5)].reshape(-1, points.shape[1])
        for seen in (points, more):
            if not len(maps):
                return
            maps = maps[np.logical_and(*self._are_exact(maps, seen, self._values(seen)))]
        group = _closure(self._group, maps)
        if group is None:
            self._candidates = maps[:0]
        else:
            self._group = group

    def _are_exact(self, maps: Any, points: Any, values: Any) -> tuple[Any, Any]:
        """Whether each map keeps the density at all `points`, and whether a valley lies between."""
        images = self._points(np.concatenate([_apply(one, values) for one in maps]))
        origins = np.tile(points, (len(maps), 1))
        is_valid = np.isfinite(images).all(axis=1)
        images = np.where(is_valid[:, None], images, origins)
        tried: Any = np.concatenate([points, images, 0.5 * (images + origins)])
        found = self._evaluate(tried)[0]
        heights = found[: len(points)]
        there, halfway = found[len(points) :].reshape(2, len(maps), -1) - heights
        rounding = np.finfo(points.dtype).eps ** 0.75 * (100 + abs(heights))
        is_exact = (abs(there) <= rounding) & is_valid.reshape(there.shape)
        return is_exact.all(axis=1), (~(halfway > -VALLEY)).mean(axis=1) > 0.5


def _apply(one: Any, values: Any) -> Any:
    return values[..., abs(one) - 1] * np.sign(one).astype(values.dtype)


def _closure(group: Any, generators: Any) -> Any:
    """All products, with the identity first; or None if they are too many."""
    generators, found = [*group[1:], *generators], {one.tobytes(): one for one in group}
    waiting = list(group)
    while waiting:
        one = waiting.pop()
        for product in (_apply(generator, one) for generator in generators):
            if product.tobytes() not in found:
                found[product.tobytes()] = product
                waiting.append(product)
        if len(found) > min(_MAX_IMAGES, _MAX_ENTRIES // one.size):
            return None
    return np.stack(list(found.values()))
