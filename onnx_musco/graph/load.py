"""Read an ONNX file, or say what it is instead."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import onnx_ir
from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto, external_data_helper

from onnx_musco.arrays import Array
from onnx_musco.errors import InputError, first_line
from onnx_musco.graph.network import Network, subgraphs

ModelLike = str | os.PathLike[str] | ModelProto

OLDEST_OPSET = 7
_EXPORT = "export it with torch.onnx.export first"
_IMPOSTORS = (
    (0, b"version https://git-lfs", "is a Git LFS pointer; run `git lfs pull` to get the model"),
    (0, b"PK\x03\x04", f"is a zip archive, such as a PyTorch file; {_EXPORT}"),
    (0, b"\x80", f"is a pickle, such as a PyTorch file; {_EXPORT}"),
    (0, b"\x89HDF", "is a Keras file; convert it with tf2onnx first"),
    (4, b"TFL3", "is a TensorFlow Lite file; convert it with tf2onnx first"),
    (4, b"ORTM", "is in ORT format; give the .onnx file that it was made from"),
    (8, b'{"', f"is a safetensors file, which has no graph; {_EXPORT}"),
)


@dataclass(frozen=True)
class Source:
    """A model as the user gave it. `files` are its file, if any, then its external data."""

    network: Network
    files: tuple[Path, ...]
    size: int

    @property
    def label(self) -> str:
        return str(self.files[0]) if self.files else "the model"


def load(model: ModelLike) -> Source:
    if isinstance(model, ModelProto):
        proto, path = ModelProto(), None
        proto.CopyFrom(model)
    elif isinstance(model, str | os.PathLike):
        path = Path(model)
        proto = _parse(path)
    else:
        raise InputError(f"a model must be a path or a ModelProto, not {type(model).__name__}")
    label = str(path or "the model")
    if not (proto.graph.output and proto.opset_import and proto.ir_version):
        raise InputError(f"{label} is not a whole ONNX model; copy or export it again")
    tensors = [*proto.graph.initializer, *_attribute_tensors(proto)]
    external = [tensor for tensor in tensors if tensor.data_location == TensorProto.EXTERNAL]
    data_files = sorted({_data_file(tensor, path) for tensor in external})
    try:
        network = split(proto, path.parent if path else Path())
    except (ValueError, TypeError, KeyError, OSError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"{label} has damaged weights ({first_line(error)}); export it again"
        ) from error
    if network.opset < OLDEST_OPSET:
        raise InputError(
            f"{label} has opset {network.opset}; "
            f"raise it to {OLDEST_OPSET} or later with onnx.version_converter"
        )
    files = (path, *data_files) if path else ()
    size = sum(file.stat().st_size for file in files) if files else serialized_size(network)
    return Source(network, files, size)


def serialized_size(network: Network) -> int:
    return network.weight_bytes + sum(node.ByteSize() for node in network.nodes)


def split(proto: ModelProto, folder: Path = Path()) -> Network:
    """Take the proto apart; it is not usable afterwards."""
    graph = proto.graph
    weights = {tensor.name: _array(tensor, folder) for tensor in graph.initializer}
    del graph.initializer[:]
    external_data_helper.load_external_data_for_model(proto, str(folder))
    # Parsing again lets go of the memory that held the weights.
    proto = ModelProto.FromString(proto.SerializeToString())
    graph = proto.graph
    # IR 3 must list its weights as inputs, and runtimes do not let callers override them.
    inputs = [v for v in graph.input if proto.ir_version >= 4 or v.name not in weights]
    shell = ModelProto()
    shell.CopyFrom(proto)
    for field in ("node", "input", "output", "value_info"):
        shell.graph.ClearField(field)
    shell.graph.name = graph.name or "graph"
    return Network(shell, tuple(graph.node), weights, tuple(inputs), tuple(graph.output))


def _array(tensor: TensorProto, folder: Path) -> Array:
    if tensor.data_location != TensorProto.EXTERNAL:
        return onnx.numpy_helper.to_array(tensor)
    return np.asarray(onnx_ir.serde.deserialize_tensor(tensor, folder).numpy())


def _parse(path: Path) -> ModelProto:
    try:
        with path.open("rb") as file:
            head = file.read(32)
            for offset, magic, verdict in _IMPOSTORS:
                if head[offset:].startswith(magic) and not head.startswith(b"\x08"):
                    raise InputError(f"{path} {verdict}")
            if path.stat().st_size >= 2**31:
                raise InputError(f"{path} is above 2 GB, so not ONNX; export with external data")
            file.seek(0)
            return ModelProto.FromString(file.read())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give an .onnx file") from error
    except DecodeError as error:
        raise InputError(f"{path} is truncated or not ONNX; copy or export it again") from error


def _attribute_tensors(proto: ModelProto) -> list[TensorProto]:
    tensors: list[TensorProto] = []
    nodes = [*proto.graph.node, *(node for function in proto.functions for node in function.node)]
    while nodes:
        node = nodes.pop()
        tensors += [t for item in node.attribute for t in (item.t, *item.tensors)]
        for graph in subgraphs(node):
            tensors += graph.initializer
            nodes += graph.node
    return tensors


def _data_file(tensor: TensorProto, model_path: Path | None) -> Path:
    if model_path is None:
        raise InputError("the ModelProto's external data is not loaded; pass the model's path")
    place = {item.key: item.value for item in tensor.external_data}
    location = place.get("location", "")
    file = model_path.parent / location
    inside = file.resolve().is_relative_to(model_path.parent.resolve())
    if Path(location).is_absolute() or not inside:
        raise InputError(
            f"external data {location!r} is outside the folder of {model_path}; "
            "copy the model and its data, as real files, into one folder"
        )
    if not file.is_file():
        raise InputError(f"external data {file} is missing; put it beside {model_path.name}")
    extent = [place.get(key, "0") for key in ("offset", "length")]
    if not all(map(str.isdigit, extent)) or sum(map(int, extent)) > file.stat().st_size:
        raise InputError(f"external data {file} is truncated; copy or export it again")
    return file
