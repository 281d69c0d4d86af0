"""Check answers on the default device, then time it beside NumPyro's NUTS and our own CPU.

It needs only the core dependencies and NumPyro. Each column runs in a process of its own, which is
stopped at its share of eight minutes.
"""

import argparse
import contextlib
import functools
import multiprocessing
import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import iterlap_jax as il
from benchmarks import common

_CHECK_SECONDS, _COLUMN_SECONDS = 110, 115
_DRAWS, _WARMUP, _CHAINS, _DIM = 1000, 500, 4, 5


def normal_mean(y: Any) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)


def schools(y: Any) -> None:
    effects = numpyro.sample(
        "effects", dist.Normal(numpyro.sample("mean", dist.Normal())).expand([len(y)])
    )
    numpyro.sample("y", dist.Normal(effects), obs=y)


def checks(is_small: bool) -> Iterator[tuple[str, float, bool]]:
    """Names, the largest errors of answers that are known, and whether the fits are reliable."""
    random, key = np.random.default_rng(0), jax.random.key(0)
    # Along this ridge, products that keep only three digits would spoil the draws.
    cov = 0.9999 ** abs(np.subtract.outer(*[np.arange(12)] * 2))
    whitener = np.linalg.inv(np.linalg.cholesky(cov))
    log_z = 6 * np.log(2 * np.pi) - np.log(np.diag(whitener)).sum()
    gaussian = functools.partial(il.fit, lambda x: -jnp.sum((whitener @ x) ** 2) / 2, np.ones(12))
    fit = gaussian()
    yield "evidence of a Gaussian", abs(fit.log_evidence - log_z), fit.reliable
    sds = (np.asarray(jax.jit(lambda: fit.sample(key, 50_000))(), float) @ whitener.T).std(axis=0)
    yield "its draws under jit", abs(sds - 1).max(), fit.reliable
    for option in ("chains",) if is_small else ("chains", "jit"):
        other = gaussian(**{option: True})
        yield (
            f"with {option}=True",
            abs(other.log_evidence - log_z) / max(1, 80 * other.log_evidence_error),
            other.reliable,
        )

    y = random.normal(size=40)
    fit = il.fit_numpyro(schools, args=(y,), latent=["effects"])
    exact = stats.multivariate_normal(cov=2 * np.eye(40) + 1).logpdf(y)
    yield "a nested fit", abs(fit.log_evidence - exact), fit.reliable
    with jax.default_device(jax.devices("cpu")[0]):
        mean = pickle.loads(pickle.dumps(fit)).sample(key, 20_000)["mean"].mean()
    yield "pickled, on the CPU", abs(mean - y.sum() / 42), fit.reliable

    shapes = random.uniform(2, 30, 50 if is_small else 5000)
    fits = il.fit_batch(lambda u, shape: shape * u - jnp.exp(u), 0.0, args=(shapes,))
    yield (
        "a batch of gammas",
        abs(fits.log_evidence - special.gammaln(shapes)).max(),
        fits.reliable.all(),
    )
    lengths = random.integers(3, 9, 50 if is_small else 2000)
    fits = il.fit_each(normal_mean, [{"y": y[:length]} for length in lengths])
    exact = [stats.multivariate_normal(cov=np.eye(n) + 1).logpdf(y[:n]) for n in lengths]
    yield "unequal members", abs(fits.log_evidence - np.array(exact)).max(), fits.reliable.all()


def logistic(x: Any, y: Any) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0, 2.5).expand([_DIM]))
    numpyro.sample("y", dist.Bernoulli(logits=jnp.dot(x, slopes)), obs=y)


def logistic_density(slopes: Any, x: Any, y: Any) -> Any:
    logits = x @ slopes
    return jnp.sum(y * logits - jax.nn.softplus(logits)) - slopes @ slopes / 12.5


def counts(group: Any, y: Any) -> None:
    mean, scale = (
        numpyro.sample("mean", dist.Normal(0, 2)),
        numpyro.sample("scale", dist.HalfNormal()),
    )
    effects = numpyro.sample("effects", dist.Normal(mean, scale).expand([len(y) // 5]))
    numpyro.sample("y", dist.Poisson(jnp.exp(effects[group])), obs=y)


class Task(NamedTuple):
    """A batch has data with a leading axis."""

    model: Any
    simulate: Callable[[], tuple[Any, ...]]
    is_batch: bool = False


def regressions(*shape: int) -> tuple[Any, Any]:
    random = np.random.default_rng(0)
    x = random.standard_normal((*shape, _DIM), np.float32)
    logits = (x @ random.standard_normal((*shape[:-1], _DIM, 1), np.float32))[..., 0]
    return x, (random.logistic(size=shape) < logits).astype(np.float32)


def grouped_counts(size: int) -> tuple[Any, Any]:
    random, group = np.random.default_rng(0), np.repeat(np.arange(size), 5)
    return group, random.poisson(random.lognormal(0.5, 0.7, size)[group])


def tasks(is_small: bool) -> dict[str, Task]:
    groups, rows, *batches = (20, 1000, 10) if is_small else (1000, 1_000_000, 1000, 100_000)
    found = {
        "a regression of 100 rows": Task(logistic, functools.partial(regressions, 100)),
        f"counts in {groups:,} groups": Task(counts, functools.partial(grouped_counts, groups)),
        f"a regression of {rows:,} rows": Task(logistic, functools.partial(regressions, rows)),
    }
    for size in batches:
        found[f"{size:,} regressions"] = Task(
            logistic, functools.partial(regressions, size, 100), True
        )
    return found


def ours(task: Task, data: Any) -> Callable[[Any], Any]:
    def sample(key: Any) -> Any:
        if task.is_batch:
            fit = il.fit_batch(logistic_density, np.zeros(_DIM), args=data, key=key)
        else:
            fit = il.fit_numpyro(task.model, args=data, key=key)
        return fit.sample(key, _DRAWS), f", {np.mean(fit.reliable):.1%} reliable"

    return sample


def nuts(task: Task, data: Any) -> Callable[[Any], Any]:
    """Four vectorised chains for one posterior, and one for each member of a batch."""
    chains = 1 if task.is_batch else _CHAINS

    def of_one(key: Any, *data: Any) -> Any:
        kernel = NUTS(task.model, dense_mass=task.model is logistic)
        sizes = {"num_warmup": _WARMUP, "num_samples": _DRAWS // chains, "num_chains": chains}
        run = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)
        run.run(key, *data)
        return run.get_samples()

    def of_all(key: Any, *data: Any) -> Any:
        return jax.vmap(of_one)(jax.random.split(key, len(data[0])), *data)

    program = jax.jit(of_all if task.is_batch else of_one)
    return lambda key: (program(key, *data), "")


def column(name: str, is_small: bool, send: Callable[[Any], None]) -> None:
    """Send what is measured as it comes, since the process may be stopped."""
    common.configure(x64=False, quiet=name != "checks")
    # Small fits would otherwise stay on the host.
    device = {"checks": jax.devices()[0], "ours on the CPU": jax.devices("cpu")[0]}.get(name)
    with jax.default_device(device):
        if name == "checks":
            for title, error, is_reliable in checks(is_small):
                send((title, float(error), bool(is_reliable)))
            send(jax.default_backend())
            return
        for title, task in tasks(is_small).items():
            sample = (nuts if name == "NUTS" else ours)(task, task.simulate())
            for seed in range(2):
                (_, note), seconds = common.timed(sample, jax.random.key(seed))
                send((title, seconds, note))


def in_time(name: str, is_small: bool, seconds: float) -> list[Any]:
    """All that a column sends before it ends or is stopped."""
    context, found, deadline = multiprocessing.get_context("spawn"), [], time.monotonic() + seconds
    inbox, outbox = context.Pipe(duplex=False)
    process = context.Process(target=column, args=(name, is_small, outbox.send))
    process.start()
    outbox.close()
    with contextlib.suppress(EOFError):
        while inbox.poll(max(0, deadline - time.monotonic())):
            found.append(inbox.recv())
    process.join(1)
    has_failed = bool(process.exitcode)
    process.kill()
    return [*found, "failed"] if has_failed else found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only to see that it works")
    is_small = parser.parse_args().small
    found = in_time("checks", is_small, _CHECK_SECONDS)
    rows = [row for row in found if isinstance(row, tuple)]
    common.header("check", "error", "reliable")
    for row in rows:
        common.row(*row)
    # The backend's name comes last.
    is_right = len(found) == len(rows) + 1 and found[-1] != "failed"
    is_right &= all(error < 0.05 and is_reliable for _, error, is_reliable in rows)

    names = ["ours", "NUTS"] + ["ours on the CPU"] * ("cpu" not in found)
    columns = [in_time(name, is_small, _COLUMN_SECONDS) for name in names]
    print()
    common.header("first call and second, s", *names)
    for title in tasks(is_small):
        timed = [[row for row in own if row[0] == title] for own in columns]
        cells = [
            " and ".join(f"{row[1]:.3g}" for row in own) + own[-1][2] if own else "unfinished"
            for own in timed
        ]
        common.row(title, *cells)
    if not is_right or any("failed" in own for own in columns):
        raise SystemExit("A check is wrong or unfinished, or a column has failed.")


if __name__ == "__main__":
    main()
