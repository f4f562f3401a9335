"""Make an ONNX model smaller and faster by low-rank chains, fewer channels and INT8."""

import importlib
import logging
import os
from typing import TYPE_CHECKING, Any

from onnx_musco.errors import InputError, MuscoError

# ONNX Runtime reads this once, as it starts; users' models are nobody else's business.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Idle OpenBLAS threads spin for 2**26 cycles by default, on cores that ONNX Runtime needs next.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")

if TYPE_CHECKING:
    from onnx_musco.commands.bench import bench
    from onnx_musco.commands.compress import compress
    from onnx_musco.commands.evaluate import evaluate
    from onnx_musco.commands.finetune import finetune
    from onnx_musco.commands.inspect import inspect
    from onnx_musco.commands.shared import Result
    from onnx_musco.report.model import Report

__all__ = [
    "InputError",
    "MuscoError",
    "Report",
    "Result",
    "bench",
    "compress",
    "evaluate",
    "finetune",
    "inspect",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())

_MODULES = {"Report": "report.model", "Result": "commands.shared"}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the command can start and explain a broken installation."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # First, so that a broken ONNX Runtime is met by our check of it, and not by another library.
    importlib.import_module(f"{__name__}.runtime")
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name, f'commands.{name}')}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
