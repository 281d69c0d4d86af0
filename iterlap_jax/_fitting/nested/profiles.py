"""A cheap stand-in for a costly marginal, from its profiles along its skewed parameters.

Much data leave most outer parameters Gaussian, but not a scale that may be zero. Some dozens of
values trace such a parameter's profile, and how the others shift and widen with it. A mixture would
take thousands. This runs on NumPy only.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from iterlap_jax._model.derivatives import by_differences
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.components import Gaussians

_MAX_LOG_SKEW = 0.25  # Of the drop at 2 sds, over a Gaussian's.
_FIRST_STEP, _LONGEST_MOVE = 0.7, 2.0  # In sds.
_STEP_CHANGES, _CURVATURE_CHANGES = (0.3, 1.5), (0.1, 10.0)  # Least and most factors.
_DROP_PER_STEP, _LAST_DROP, _MAX_STEPS = 1.5, 6.0, 10
_LEAST_SLOPE = 0.2  # For each sd, beyond the end of a profile.


class _Node(NamedTuple):
    """A value of one skewed parameter, and the plain ones' Gaussian there."""

    offset: float
    height: float
    centre: Any
    log_widths: Any


class Profiles(Target):
    """The sum of the skewed parameters' profiles, and a Gaussian for the rest given those.

    Attributes:
        num_evaluations: Of the true marginal.
    """

    width, num_searches, cost = 4096, 32, 1

    def __init__(self, marginal: Target, mode: Gaussians) -> None:
        self._mode: Any = mode.mean
        precision: Any = mode.whitener.T @ mode.whitener
        offsets = np.diag(2 / np.sqrt(np.diag(precision)))
        values: Any = marginal.values(self._mode + np.vstack([offsets, -offsets, 0 * offsets[0]]))
        self._peak, self.num_evaluations = values[-1], len(values)
        drops = (self._peak - values[:-1]).reshape(2, -1)
        self._is_plain = (abs(np.log(drops / 2)) < _MAX_LOG_SKEW).all(axis=0)
        self._skewed = np.flatnonzero(~self._is_plain)
        # The plain parameters are whitened, as they are at the mode.
        self._root = np.linalg.cholesky(precision[np.ix_(self._is_plain, self._is_plain)])
        self._colour = np.linalg.inv(self._root)

        slopes = -precision[np.ix_(self._skewed, self._is_plain)] @ self._colour.T
        self._sds = (np.diag(precision)[self._skewed] - (slopes**2).sum(axis=1)) ** -0.5
        self._curves = []
        for entry, sd, slope in zip(self._skewed, self._sds, slopes, strict=True):
            down, up = (self._walk(marginal, entry, side * sd, slope) for side in (-1, 1))
            nodes = np.array([np.hstack(node) for node in down[:0:-1] + up])
            self._curves.append(PchipInterpolator(nodes[:, 0], nodes[:, 1:]))

    def _walk(self, marginal: Target, entry: Any, sd: float, slopes: Any) -> list[_Node]:
        """From the mode to one side, with the plain parameters at their own mode throughout."""
        nodes, step = [_Node(0.0, 0.0, 0 * slopes, 0 * slopes)], _FIRST_STEP * sd
        while len(nodes) <= _MAX_STEPS and (last := nodes[-1]).height > -_LAST_DROP:
            guess, widths = last.centre + step * slopes, np.exp(last.log_widths)
            offsets = np.zeros((2, len(self._mode)), self._mode.dtype)
            offsets[:, entry] = last.offset + step
            offsets[:, self._is_plain] = np.stack([guess, guess + widths]) @ self._colour
            values, gradients = marginal.values_and_grads(self._mode + offsets)
            self.num_evaluations += len(offsets)
            if not math.isfinite(values.sum() + gradients.sum()):
                end = last._replace(offset=last.offset + step, height=last.height - _LAST_DROP)
                return [*nodes, end]
            # The second gradient gives each curvature, for one Newton step.
            pull, other = gradients[:, self._is_plain] @ self._colour.T
            widths = widths * np.clip((pull - other) * widths, *_CURVATURE_CHANGES) ** -0.5
            move = np.clip(pull * widths, -_LONGEST_MOVE, _LONGEST_MOVE) * widths
            height = values[0] - self._peak + 0.5 * move @ pull
            nodes.append(_Node(last.offset + step, height, guess + move, np.log(widths)))
            slopes = (guess + move - last.centre) / step
            step *= np.clip(_DROP_PER_STEP / abs(step * gradients[0, entry]), *_STEP_CHANGES)
        return nodes

    def values_and_grads(self, points: Any) -> tuple[Any, Any]:
        offsets, gradients = points - self._mode, np.zeros_like(points)
        totals, changes = np.zeros((len(points), 1 + 2 * len(self._root))), []
        for entry, sd, curve in zip(self._skewed, self._sds, self._curves, strict=True):
            inside = np.clip(offsets[:, entry], curve.x[0], curve.x[-1])
            beyond, here, slopes = offsets[:, entry] - inside, curve(inside), curve(inside, 1)
            side, is_beyond = np.sign(beyond), beyond != 0
            tail = -side * np.maximum(-side * slopes[:, 0], _LEAST_SLOPE / sd)
            slopes[is_beyond], here[:, 0] = 0, here[:, 0] + tail * beyond
            slopes[:, 0] += tail
            totals += here
            changes.append(slopes)
        centres, log_widths = np.split(totals[:, 1:], 2, axis=1)
        gaps = (offsets[:, self._is_plain] @ self._root - centres) * np.exp(-log_widths)
        pulls = gaps * np.exp(-log_widths)
        gradients[:, self._is_plain] = -pulls @ self._root.T
        by_totals = np.column_stack([np.ones(len(points)), pulls, gaps**2])
        for entry, slopes in zip(self._skewed, changes, strict=True):
            gradients[:, entry] = (by_totals * slopes).sum(axis=1)
        values = self._peak + totals[:, 0] - 0.5 * (gaps**2).sum(axis=1)
        return values.astype(points.dtype), gradients

    def _values(self, points: Any) -> Any:
        return self.values_and_grads(points)[0]

    def _hessian_products(self, point: Any, directions: Any, lanes: int) -> Any:
        return by_differences(self.values_and_grads, point, directions)
