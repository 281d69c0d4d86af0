"""Pictures of a fit. Each function takes matplotlib axes, or makes them, and returns them."""

from iterlap_jax.plot._densities import contours, ordered_densities, overlay
from iterlap_jax.plot._forest import forest
from iterlap_jax.plot._history import history
from iterlap_jax.plot._marginals import corner

__all__ = ["contours", "corner", "forest", "history", "ordered_densities", "overlay"]
