"""Static INT8 quantization, through `onnxruntime.quantization`."""

import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from onnx_musco.arrays import Feed
from onnx_musco.errors import InputError
from onnx_musco.graph.load import load
from onnx_musco.graph.network import Network, attributes, edited
from onnx_musco.graph.normalize import normalize
from onnx_musco.graph.records import with_records
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import runtime_errors

_LAYERS = ("Conv", "Gemm", "MatMul")
_OLDEST_OPSET = 11
PER_CHANNEL_OPSET = 13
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


def weight_levels(device: Device) -> int:
    """Without VNNI, x86 sums pairs of products in 16 bits, which 8-bit weights overflow."""
    units = describe_machine(device)["vector_units"]
    return 64 if device.memory == "cpu" and "avx2" in units and "vnni" not in units else 127


def quantize(network: Network, feeds: Iterable[Feed], device: Device) -> Network:
    from onnxruntime import quantization

    network, operators = _with_padded_channels(network), list(_LAYERS)
    if any(node.op_type == "Conv" for node in network.nodes):
        operators += _CONVOLUTION_NEIGHBOURS
    with tempfile.TemporaryDirectory(prefix="onnx-musco-") as folder, runtime_errors(), _quiet():
        files = network.write(Path(folder, "float.onnx"))
        quantization.quantize_static(
            files[-1],
            Path(folder, "int8.onnx"),
            _Reader(iter(feeds)),
            op_types_to_quantize=operators,
            nodes_to_exclude=[node.name for node in float_nodes(network)],
            per_channel=network.opset >= PER_CHANNEL_OPSET,
            reduce_range=weight_levels(device) < 127,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            use_external_data_format=len(files) > 1,
            extra_options={
                "MatMulConstBOnly": True,
                "OpTypesToExcludeOutputQuantization": ["Gemm", "MatMul"],
            },
        )
        quantized = normalize(load(Path(folder, "int8.onnx")).network)
        weights = {name: np.array(weight) for name, weight in quantized.weights.items()}
    return with_records(replace(network, nodes=quantized.nodes, weights=weights), [])


def float_nodes(network: Network) -> list[NodeProto]:
    """The last layers and what follows: in 8 bits, scores tie, and boxes swamp scores.

    A last Gemm or MatMul is not among them, since it can give floats from 8-bit inputs.
    """
    layers = [node for node in network.nodes if node.op_type in _LAYERS]
    inner = network.computing(name for node in layers for name in node.input).producers
    return [
        node
        for node in network.nodes
        if node.output[0] not in inner and node.op_type not in ("Gemm", "MatMul")
    ]


def _with_padded_channels(network: Network) -> Network:
    """The fast INT8 convolutions read four channels at a time, so images get a fourth, of zeros."""
    names, nodes, weights = network.names(), list[NodeProto](), dict(network.weights)
    for node in network.nodes:
        weight = network.constants.get(node.input[1]) if node.op_type == "Conv" else None
        if weight is None or weight.shape[1] != 3 or attributes(node).get("group", 1) != 1:
            nodes.append(node)
            continue
        padded, wider, amounts = (
            names.fresh(f"{node.name}/{kind}") for kind in ("padded", "weight", "pads")
        )
        pads = np.zeros((2, weight.ndim), np.int64)
        pads[1, 1] = 1
        weights |= {wider: np.pad(weight, pads.T), amounts: pads.ravel()}
        nodes.append(helper.make_node("Pad", [node.input[0], amounts], [padded], padded))
        nodes.append(edited(node, [padded, wider, *node.input[2:]]))
    return replace(network, nodes=tuple(nodes), weights=weights).pruned()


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
