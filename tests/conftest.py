"""Strict JAX settings, and fits that several test files share.

A fit takes far longer to compile than to run, so tests choose among targets by an argument,
and vary options that are passed as data, wherever they can.
"""

from pathlib import Path

import jax
import numpyro  # noqa: F401  (Before ArviZ 1, whose lazy import of it breaks its submodules.)
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiles a third faster. The benchmarks, the notebooks and the subprocess tests optimise fully.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lenient():
    """For other libraries' code, which broadcasts freely."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def posteriors_folder():
    folder = Path(__file__).parents[2] / "shared" / "posteriors"
    if not folder.is_dir():
        pytest.skip("needs the posteriordb files in ../shared/posteriors")
    return folder
