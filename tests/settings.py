"""JAX's settings for the tests, and for those of their subprocesses that compile much."""

from pathlib import Path

QUICK_COMPILING = {
    # A third faster. The benchmarks and the notebooks optimise fully.
    "jax_disable_most_optimizations": True,
    "jax_traceback_in_locations_limit": 0,
    # Tests and workers share what they compile. The keys hold the program and the version of jax.
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
