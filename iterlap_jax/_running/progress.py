"""The progress bar, and Ctrl-C. Only `progress=True` puts a callback in a program."""

import contextlib
import contextvars
import math
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._numerics.compiling import with_this_threads_settings

T = TypeVar("T")
_SECONDS_UNSEEN, _SECONDS_BETWEEN = 2.0, 0.5


class Bar:
    """One line for a whole call. Without a `display` it shows nothing."""

    def __init__(self, display: Any = None) -> None:
        self._display, self.interrupted = display, False

    def begin(self, total: int, unit: str) -> None:
        """A new stage, which counts up to `total`."""
        if self._display is not None:
            self._display.total = total
            self._display.bar_format = f"{{n}}/{{total}} {unit} |{{bar:16}}| {{elapsed}}{{postfix}}"
            self.show(0, "")

    def show(self, count: int | None, note: str | None = None) -> None:
        """None leaves a figure as it is."""
        if self._display is not None:
            if note is not None:
                self._display.set_postfix_str(note, refresh=False)
            self._display.update(0 if count is None else count - self._display.n)

    def show_mixture(self, count: Any, error: Any, _: Any) -> np.ndarray:
        """A `Checkpoint`."""
        # A JAX operation inside a callback can deadlock.
        count, error = np.asarray(count), np.asarray(error)
        # Under vmap these are arrays, and the bar follows the member that is furthest behind.
        worst = float(np.max(np.nan_to_num(error, nan=-math.inf)))
        self.show(int(np.max(count)), f"L1 error {worst:.3f}" if worst >= 0 else None)
        return np.full(np.shape(count), self.interrupted)

    def show_chains(self, ess: float | None, num_evaluations: int) -> None:
        """Their ESS, if that is new, and the evaluations so far."""
        if self._display is not None:
            count = None if ess is None else int(np.fmin(ess, self._display.total))
            self.show(count, f"{num_evaluations:,} evaluations")

    def close(self) -> None:
        """End its line."""
        if self._display is not None:
            self._display.close()


_CURRENT: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)
# Compiled programs outlive any single call's objects, so their callbacks look the bar up here.
_OF_CALLBACKS: list[Bar] = []


def current() -> Bar:
    """That of the call that is running."""
    return _CURRENT.get() or Bar()


def _new_display(title: str, is_asked_for: bool) -> Any:
    # Plain text leaves no widget in a saved notebook, and needs none installed.
    from tqdm import tqdm

    delay, layout = 0 if is_asked_for else _SECONDS_UNSEEN, f"{title}: {{elapsed}}{{postfix}}"
    # Left to itself, tqdm shows nothing in a terminal that does not tell its size.
    columns, rows = shutil.get_terminal_size()
    sizes = {"ncols": min(columns, 80) - 1, "nrows": rows}
    return tqdm(bar_format=layout, miniters=0, delay=delay, leave=is_asked_for, **sizes)


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook's."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextlib.contextmanager
def showing(wanted: bool | None, title: str = "Fitting") -> Iterator[None]:
    """The bar of a plain call. With None, only a long call that someone watches has one."""
    is_shown = _is_watched() if wanted is None else wanted
    bar = Bar(_new_display(title, bool(wanted)) if is_shown else None)
    token, is_over = _CURRENT.set(bar), threading.Event()

    def tick() -> None:
        # Tracing and compiling report nothing, and the clock should not stand still.
        while not is_over.wait(_SECONDS_BETWEEN):
            bar.show(None)

    ticker = threading.Thread(target=tick, daemon=True)
    if is_shown:
        ticker.start()
    try:
        yield
    finally:
        is_over.set()
        if is_shown:
            ticker.join()
        bar.close()
        _CURRENT.reset(token)


def _report(count: Any, error: Any, counter: Any) -> np.ndarray:
    if not _OF_CALLBACKS:
        _OF_CALLBACKS.append(Bar(_new_display("{n} components", True)))
    return _OF_CALLBACKS[-1].show_mixture(count, error, counter)


def report_by_callback(count: ArrayLike, error: ArrayLike, counter: ArrayLike) -> Array:
    """Update the bar from a compiled fit, and tell whether the user has pressed Ctrl-C."""
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(_report, flag, count, error, counter, vmap_method="broadcast_all")


def _close(_: Any) -> None:
    if _OF_CALLBACKS:
        _OF_CALLBACKS.pop().close()


def close_after(result: Array) -> None:
    """Close the bar of a fit inside a transformation, once `result` has been computed."""
    jax.debug.callback(_close, result)


def run_with_bar(program: Callable[[], T]) -> T:
    """Run a compiled fit under the call's bar. Ctrl-C sets a flag that its loops read."""
    _OF_CALLBACKS.append(bar := current())
    # Python handles signals on the main thread, which must therefore not be inside XLA.
    with contextlib.ExitStack() as stack:
        stack.callback(_OF_CALLBACKS.remove, bar)
        pool = stack.enter_context(ThreadPoolExecutor(1))
        try:
            running = pool.submit(
                with_this_threads_settings(lambda: jax.block_until_ready(program()))
            )
            while not wait([running], timeout=0.1).done:
                pass
        except BaseException:
            bar.interrupted = True
            raise
    return running.result()
