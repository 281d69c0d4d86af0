"""Keep NumPy's BLAS off the cores that our own threads and XLA's need."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_LOCK = threading.Lock()
_USERS: list[None] = []
_LIMITS = contextlib.ExitStack()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin, which made a large nested fit nearly three times slower.

    The limit holds for the whole process, so the last of several fits to end lifts it.
    """
    with _LOCK:
        if not _USERS:
            _LIMITS.enter_context(threadpool_limits(1, "blas"))
        _USERS.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMITS.close()
