"""TensorLy on NumPy arrays, whichever backend the user's own program has chosen."""

import functools
import importlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch


@contextmanager
def numpy_tensorly() -> Iterator[Any]:
    """The `tensorly` module. Its backends change only in this thread, and only for this block."""
    tensorly = _import()
    # TensorLy's own `backend_context` leaves this thread's choice as that of all threads.
    with ExitStack() as stack:
        for manager, wanted in ((tensorly.backend, "numpy"), (tensorly.tenalg, "core")):
            if manager.get_backend() != wanted:
                chosen = manager.current_backend()
                stack.callback(manager.set_backend, chosen, local_threadsafe=True)
                manager.set_backend(wanted, local_threadsafe=True)
        yield tensorly


@functools.cache
def _import() -> Any:
    """Only on first use, since it also imports the library that TENSORLY_BACKEND names."""
    try:
        return importlib.import_module("tensorly")
    except ImportError:
        # That library is not installed here.
        with patch.dict(os.environ, TENSORLY_BACKEND="numpy"):
            return importlib.import_module("tensorly")
