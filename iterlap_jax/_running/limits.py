"""Refuse at once a fit that is too large to run."""

from iterlap_jax._fitting.chains.runner import NUM_CHAINS
from iterlap_jax._fitting.chains.sampling import draws_held
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.layout import Layout
from iterlap_jax._numerics.sparsity import MAX_BLOCK, MAX_BORDER
from iterlap_jax._running.choice import Names

MAX_DIM = 2000
MAX_COMPONENTS = 2000
MAX_BYTES = 32 * 10**9
MAX_OUTER = 100
MAX_LATENT = 1_000_000
MAX_TRACED_LATENT = 500
_COPIES_OF_DRAWS = 4


def working_bytes(layout: Layout, method: Method, num_starts: int) -> int:
    """Roughly the memory of one fit, without that of the density itself."""
    return method._working_entries(layout.dim, num_starts) * layout.dtype.itemsize


def suits_a_mixture(layout: Layout, method: Method, num_starts: int) -> bool:
    """Whether a fit with nothing integrated out is within the limits."""
    needed = working_bytes(layout, method, num_starts)
    return layout.dim <= MAX_DIM and method.max_components <= MAX_COMPONENTS and needed <= MAX_BYTES


def check_size(layout: Layout, method: Method, num_starts: int) -> None:
    """Raise if the fit is past a limit."""
    needed = working_bytes(layout, method, num_starts)
    if not suits_a_mixture(layout, method, num_starts):
        raise ValueError(
            f"{type(method).__name__} in {layout.dim:,} dimensions with max_components="
            f"{method.max_components:,} would need about {needed / 1e9:,.1f} GB of memory. The "
            f"limits are {MAX_DIM:,} dimensions, {MAX_COMPONENTS:,} components and "
            f"{MAX_BYTES / 1e9:.0f} GB. Lower max_components, integrate out group effects and "
            "other large fields with `latent=`, or leave it to chains in a plain call"
        )


def check_chain_size(layout: Layout) -> None:
    """Raise if chains could not hold their draws."""
    needed = (
        _COPIES_OF_DRAWS * NUM_CHAINS * draws_held(layout.dim) * layout.dim * layout.dtype.itemsize
    )
    if needed > MAX_BYTES:
        raise ValueError(
            f"Chains in {layout.dim:,} dimensions would need about {needed / 1e9:,.1f} GB of "
            f"memory. The limit is {MAX_BYTES / 1e9:.0f} GB. Use a smaller model"
        )


def count_latent(layout: Layout, names: Names) -> int:
    """How many entries of a point belong to `names`."""
    sizes = layout.sizes
    return sum(sizes[name] for name in names)


def suits_nesting(layout: Layout, names: Names) -> bool:
    """Whether a plain call can integrate out `names`, as far as their sizes tell."""
    num_latent = count_latent(layout, names)
    return num_latent <= MAX_LATENT and layout.dim - num_latent <= MAX_OUTER


def check_nested_size(layout: Layout, names: Names, is_traced: bool) -> None:
    """Raise if a fit that integrates out `names` is past a limit."""
    num_latent, listed = count_latent(layout, names), ", ".join(names)
    if not suits_nesting(layout, names):
        raise ValueError(
            f"Integrating out {listed} means {num_latent:,} latent parameters and "
            f"{layout.dim - num_latent:,} others. The limits are {MAX_LATENT:,} and {MAX_OUTER:,}. "
            "Name every large parameter in `latent`, or allow chains in a plain call"
        )
    if is_traced and num_latent > MAX_TRACED_LATENT:
        raise ValueError(
            f"There are {num_latent:,} latent parameters in {listed}. Under a transformation and "
            f"in fit_batch the limit is {MAX_TRACED_LATENT:,}, since their links cannot be seen "
            "there. Make a plain call for each data set"
        )


def too_dense(layout: Layout, names: Names) -> ValueError:
    """The error for latent parameters that no arrangement can hold."""
    return ValueError(
        f"The {count_latent(layout, names):,} latent parameters in {', '.join(names)} are too "
        f"densely linked. The limits are blocks or a band {MAX_BLOCK:,} wide, and {MAX_BORDER:,} "
        "that are linked to all. A cumsum, a Cholesky factor or a sum-to-zero constraint links "
        "every entry: give the field itself a prior, as in Normal(previous, scale). Or allow chains"
    )
