"""Static INT8 quantization, through `onnxruntime.quantization`."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.errors import InputError
from onnx_musco.graph.load import load
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import normalize
from onnx_musco.graph.records import with_records
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import runtime_errors

_OLDEST_OPSET = 11
_PER_CHANNEL_OPSET = 13
_CONVOLUTION_NEIGHBOURS = [
    "Add",
    "Relu",
    "Clip",
    "MaxPool",
    "AveragePool",
    "GlobalAveragePool",
    "Concat",
]


def require_quantizable(network: Network) -> None:
    if network.opset < _OLDEST_OPSET:
        raise InputError(
            f"--quantize needs opset {_OLDEST_OPSET}, but the model has {network.opset}; "
            "raise it with onnx.version_converter"
        )
    if not any(
        weight.dtype == np.float32 and weight.ndim > 1 for weight in network.weights.values()
    ):
        raise InputError("--quantize needs a model with float32 weights; drop it")


def quantize(network: Network, feeds: Iterable[Feed], device: Device) -> Network:
    from onnxruntime import quantization

    units = describe_machine(device)["vector_units"]
    operators = ["Conv", "Gemm", "MatMul"]
    if any(node.op_type == "Conv" for node in network.nodes):
        operators += _CONVOLUTION_NEIGHBOURS
    with tempfile.TemporaryDirectory(prefix="onnx-musco-") as folder, runtime_errors(), _quiet():
        files = network.write(Path(folder, "float.onnx"))
        quantization.quantize_static(
            files[-1],
            Path(folder, "int8.onnx"),
            _Reader(iter(feeds)),
            op_types_to_quantize=operators,
            per_channel=network.opset >= _PER_CHANNEL_OPSET,
            # Without VNNI, x86 sums pairs of products in 16 bits, which 8-bit weights overflow.
            reduce_range=device.memory == "cpu" and "avx2" in units and "vnni" not in units,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            use_external_data_format=len(files) > 1,
        )
        quantized = normalize(load(Path(folder, "int8.onnx")).network)
        weights = {name: np.array(weight) for name, weight in quantized.weights.items()}
    return with_records(replace(network, nodes=quantized.nodes, weights=weights), [])


class _Reader:
    def __init__(self, feeds: Iterator[Feed]) -> None:
        self._feeds = feeds

    def get_next(self) -> Any:
        return next(self._feeds, None)


@contextmanager
def _quiet() -> Iterator[None]:
    """The quantizer logs advice to the root logger, which that would also set up to print."""
    root, handler = logging.getLogger(), logging.NullHandler()
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
