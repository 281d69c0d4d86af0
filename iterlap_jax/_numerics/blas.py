"""Keep NumPy's BLAS off the cores that our own threads and XLA's need."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_IS_LIMITED = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Idle ones spin, which made a large nested fit three times slower.

    The limit holds for the whole process, and only the thread that has set it can lift it. So of
    fits that overlap, the first sets it for its own duration, and the others leave it alone.
    """
    if not _IS_LIMITED.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _IS_LIMITED.release()
