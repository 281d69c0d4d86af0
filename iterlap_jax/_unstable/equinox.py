"""How Equinox reports an error at run time."""

import inspect
import sys
from typing import Any


def is_runtime_check(callback: Any) -> bool:
    """Whether a `pure_callback` is one by which Equinox, and so diffrax or optimistix, raises."""
    return inspect.getmodule(callback.callback_func) is sys.modules.get("equinox._errors", False)
