"""What a fit saw that may explain a failure.

They are kept raw, and read only when a verdict is put into words. Reading them inside a compiled
fit would add a sixth to its compile time.
"""

from typing import NamedTuple

from jax import Array


class Clues(NamedTuple):
    """Vectors have one entry for each parameter of the mixture, or from `point` on for all.

    For chains, `top_scale` is a vector of sds, `misfit` the factor by which they would have to run
    longer, and `at_edge` is averaged over the draws next to a divergence or a failure.
    """

    modes: Array  # [mode, entry]
    heights: Array  # Their log densities; -inf for a spare row.
    top_scale: Array  # The Cholesky factor of the highest one's covariance.
    openness: Array  # Its part in directions along which the density never fell.
    infinity: Array  # Its part in reaching a density of +inf.
    misfit: Array  # The larger of the errors of its mean and its sd.
    at_edge: Array  # Its squared offset in sds, averaged over the mixture outside the support.
    outside: Array  # That part's mass.
    point: Array  # Where the density was probed.
    at_limits: Array  # Its mass at the limits of floats.
    noise: Array
    has_nan_gradient: Array
    is_ignored: Array
    is_scale: Array
    has_collapsed: Array
    in_float32: Array  # Whether that type may be to blame, for the arithmetic or for its rounding.
