"""Make an ONNX model smaller and faster by replacing its weights with low-rank chains."""

import logging
import os

# ONNX Runtime reads this once, as it starts; users' models are nobody else's business.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Idle OpenBLAS threads spin for 2**26 cycles by default, on cores that ONNX Runtime needs next.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")

from onnx_musco.commands.bench import bench
from onnx_musco.commands.compress import compress
from onnx_musco.commands.evaluate import evaluate
from onnx_musco.commands.finetune import finetune
from onnx_musco.commands.inspect import inspect
from onnx_musco.commands.shared import Result
from onnx_musco.errors import InputError, MuscoError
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
