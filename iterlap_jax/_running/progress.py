"""The progress bar, and Ctrl-C. Only `progress=True` puts a callback in the program."""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._checks import require
from iterlap_jax._fitting.outcome import Checkpoint
from iterlap_jax._numerics.compiling import with_this_threads_settings

T = TypeVar("T")


class _Display:
    """The one bar of this process. Compiled programs outlive any single call's objects."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.interrupted = False

    def open(self, total: int | None) -> None:
        self.close()
        self.bar = new_bar(total, "components")

    def show(self, count: Any, error: Any, _: Any) -> np.ndarray:
        if self.bar is None:
            self.open(None)
        # A JAX operation inside a callback can deadlock.
        count, error = np.asarray(count), np.asarray(error)
        # Under vmap these are arrays, and the bar follows the member that is furthest behind.
        worst = float(np.max(np.nan_to_num(error, nan=-math.inf)))
        if worst >= 0:
            self.bar.set_postfix_str(f"L1 error {worst:.3f}", refresh=False)
        self.bar.update(max(0, int(np.max(count)) - self.bar.n))
        return np.full(np.shape(count), self.interrupted)

    def close(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


_DISPLAY = _Display()


def new_bar(total: int | None, unit: str) -> Any:
    """A bar that suits a terminal or a notebook."""
    tqdm = require("tqdm.auto", "progress").tqdm
    layout = f"{{n}}/{{total}} {unit} |{{bar}}| {{elapsed}}{{postfix}}" if total else None
    return tqdm(total=total, unit=f" {unit}", bar_format=layout, miniters=0)


@contextlib.contextmanager
def showing(total: int) -> Iterator[Checkpoint]:
    """Show the bar of one fit, and give the report that moves it from Python."""
    _DISPLAY.open(total)
    try:
        yield _DISPLAY.show
    finally:
        _DISPLAY.interrupted = False
        _DISPLAY.close()


@contextlib.contextmanager
def showing_chains(goal: int) -> Iterator[Callable[[float | None, int], None]]:
    """Show the bar of chains. It is told their ESS, if that is new, and the evaluations so far."""
    with new_bar(goal, "effective draws") as bar:

        def show(ess: float | None, num_evaluations: int) -> None:
            bar.set_postfix_str(f"{num_evaluations:,} evaluations", refresh=False)
            bar.update(0 if ess is None else int(np.fmin(ess, goal)) - bar.n)

        yield show


def report_by_callback(count: ArrayLike, error: ArrayLike, counter: ArrayLike) -> Array:
    """Update the bar from a compiled fit, and tell whether the user has pressed Ctrl-C."""
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(
        _DISPLAY.show, flag, count, error, counter, vmap_method="broadcast_all"
    )


def close_after(result: Array) -> None:
    """Close the bar of a fit inside a transformation, once `result` has been computed."""
    jax.debug.callback(_DISPLAY.close, result)


def run_with_bar(program: Callable[[], T], total: int) -> T:
    """Run a compiled fit under a bar. Ctrl-C sets a flag that its loops read."""
    # Python handles signals on the main thread, which must therefore not be inside XLA.
    with showing(total), ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(
                with_this_threads_settings(lambda: jax.block_until_ready(program()))
            )
            while not wait([running], timeout=0.1).done:
                pass
        except BaseException:
            _DISPLAY.interrupted = True
            raise
    return running.result()
