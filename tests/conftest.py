"""Strict JAX settings, and the fixtures that several test files share.

A whole fit takes far longer to compile than to run, so tests of the compiled path choose among
targets by an argument, and vary options that are passed as data, wherever they can.
"""

import gc
import os

# Two test processes already fill two cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import hypothesis
import jax
import numpyro  # noqa: F401  (Before ArviZ 1, whose lazy import of it breaks its submodules.)
import pytest

from tests.settings import QUICK_COMPILING

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")
jax.config.update("jax_numpy_rank_promotion", "raise")
for name, value in QUICK_COMPILING.items():
    jax.config.update(name, value)
if jax.__version_info__[:2] == (0, 10):
    # Its older code generator compiles in half the time. Later versions have only the newer one.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Tracing makes millions of objects, few of them in cycles.
gc.set_threshold(100_000)


@pytest.fixture(params=[False, True], ids=["numpy", "compiled"])
def jit(request):
    """Runs a test on both paths."""
    return request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """Compiles as for users, which pays where small programs run for long."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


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


def _shared_folder(name):
    folder = Path(__file__).parents[2] / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"needs the posteriordb files in ../shared/{name}")
    return folder


@pytest.fixture
def posteriors_folder():
    return _shared_folder("posteriors")


@pytest.fixture
def hierarchical_folder():
    return _shared_folder("hierarchical")


@pytest.fixture
def hard_folder():
    return _shared_folder("hard")
