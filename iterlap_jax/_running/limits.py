"""Refuse at once a fit that is too large to run."""

from iterlap_jax._fitting.method import Method
from iterlap_jax._model.layout import Layout

MAX_DIM = 2000
MAX_COMPONENTS = 2000
MAX_BYTES = 32 * 10**9


def working_bytes(layout: Layout, method: Method, num_starts: int) -> int:
    """Roughly the memory of one fit, without that of the density itself."""
    return method._working_entries(layout.dim, num_starts) * layout.dtype.itemsize


def check_size(layout: Layout, method: Method, num_starts: int) -> None:
    """Raise if the fit is past a limit."""
    needed = working_bytes(layout, method, num_starts)
    if layout.dim > MAX_DIM or method.max_components > MAX_COMPONENTS or needed > MAX_BYTES:
        raise ValueError(
            f"{type(method).__name__} in {layout.dim:,} dimensions with max_components="
            f"{method.max_components:,} would need about {needed / 1e9:,.1f} GB of memory. The "
            f"limits are {MAX_DIM:,} dimensions, {MAX_COMPONENTS:,} components and "
            f"{MAX_BYTES / 1e9:.0f} GB. Lower max_components, integrate out latent variables, or "
            "use NUTS"
        )
