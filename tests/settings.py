"""JAX's settings for the tests, and for those of their subprocesses that compile much."""

import platformdirs

CACHE = platformdirs.user_cache_dir("iterlap_jax_tests")
QUICK_COMPILING = {
    # A third faster. The benchmarks and the notebooks optimise fully.
    "jax_disable_most_optimizations": True,
    "jax_traceback_in_locations_limit": 0,
    # Workers, runs and clones share what they compile. The keys hold the program and jax's version.
    "jax_compilation_cache_dir": CACHE,
    "jax_persistent_cache_min_compile_time_secs": 0,
}
