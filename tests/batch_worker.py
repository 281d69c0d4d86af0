"""Run by test_batch.py in other processes: `batch_worker.py OUTPUT [PORT PROCESS]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import iterlap_jax as il
from tests.settings import QUICK_COMPILING

METHOD = il.Laplace(num_scouts=0, diagnostic_draws=512)
CENTRES = np.random.default_rng(0).normal(size=(21, 2))


def logdensity(x, centre):
    return -jnp.sum((x - centre) ** 2) - 0.02 * jnp.sum(x**4)


def fit_all():
    return il.fit_batch(logdensity, np.zeros(2), args=(CENTRES,), method=METHOD)


def fit_labelled():
    datasets = {f"row {row}": {"centre": centre} for row, centre in enumerate(CENTRES)}
    return il.fit_each(logdensity, datasets, position=np.zeros(2))


if __name__ == "__main__":
    for name, value in QUICK_COMPILING.items():
        jax.config.update(name, value)
    if len(sys.argv) == 2:
        jax.config.update("jax_num_cpu_devices", 4)
    else:
        # Without Gloo, the coordinator's socket on loopback is the only one.
        jax.config.update("jax_cpu_collectives_implementation", None)
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    il.save(sys.argv[1], fit_all())
    il.save(sys.argv[1] + ".each", fit_labelled())
    print(jax.device_count())
