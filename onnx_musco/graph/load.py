"""Read an ONNX file, or say what it is instead."""

import os
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto
from onnx.external_data_helper import uses_external_data

from onnx_musco.arrays import Array
from onnx_musco.errors import InputError, first_line
from onnx_musco.graph.external import LFS_POINTER, ExternalData, tensors_in
from onnx_musco.graph.network import Network
from onnx_musco.graph.stated import declared_lengths, with_lost_lengths

ModelLike = str | os.PathLike[str] | ModelProto

OLDEST_OPSET = 7
_LAST_TYPE = max(TensorProto.DataType.values())
_EXPORT = "export it with torch.onnx.export first"
_IMPOSTORS = (
    (0, LFS_POINTER, "is a Git LFS pointer; run `git lfs pull` to get the model"),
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

    @property
    def runnable(self) -> Path | Network:
        """The file, unless links lead to its data: each runtime and version refuses some."""
        linked = len(self.files) > 1 and any(
            file.is_symlink() or file.stat().st_nlink > 1 for file in self.files
        )
        return self.files[0] if self.files and not linked else self.network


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
    values = (*proto.graph.input, *proto.graph.output, *proto.graph.initializer)
    names = [[v.name for v in values], *([n.name, *n.input, *n.output] for n in proto.graph.node)]
    if any(isinstance(name, bytes) for each in names for name in each):
        raise InputError(f"{label} has names that are not UTF-8; copy or export it again")
    if any(tensor.data_type > _LAST_TYPE for tensor in proto.graph.initializer):
        raise InputError(f"{label} has weights of a type that onnx does not know; upgrade onnx")
    external, lengths = ExternalData(path), declared_lengths(proto.graph)
    try:
        network = split(proto, external)
    except OSError as error:
        raise InputError(
            f"cannot read the external data of {label} ({first_line(error)}); "
            "check its permissions, or copy it to a local disk"
        ) from error
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{label} has damaged weights ({first_line(error)}); export it again"
        ) from error
    if network.opset < OLDEST_OPSET:
        raise InputError(
            f"{label} has opset {network.opset}; "
            f"raise it to {OLDEST_OPSET} or later with onnx.version_converter"
        )
    files = (path, *sorted(set(external.files.values()))) if path else ()
    in_memory = network.weight_bytes + sum(node.ByteSize() for node in network.nodes)
    size = sum(file.stat().st_size for file in files) or in_memory
    return Source(with_lost_lengths(network, lengths), files, size)


def split(proto: ModelProto, external: ExternalData | None = None) -> Network:
    """Take the proto apart; it is not usable afterwards."""
    graph, external = proto.graph, external or ExternalData(None)
    weights = {tensor.name: _array(tensor, external) for tensor in graph.initializer}
    del graph.initializer[:]
    for tensor in filter(uses_external_data, tensors_in(proto)):
        external.move_inside(tensor)
    # Parsing again lets go of the memory that held the weights.
    proto = ModelProto.FromString(proto.SerializeToString())
    graph = proto.graph
    # IR 3 must list its weights as inputs, and runtimes do not let callers override them.
    inputs = [v for v in graph.input if proto.ir_version >= 4 or v.name not in weights]
    shell = deepcopy(proto)
    for field in ("node", "input", "output", "value_info"):
        shell.graph.ClearField(field)
    shell.graph.name = graph.name or "graph"
    return Network(shell, tuple(graph.node), weights, tuple(inputs), tuple(graph.output))


def _array(tensor: TensorProto, external: ExternalData) -> Array:
    if uses_external_data(tensor):
        return external.array(tensor)
    try:
        return onnx.numpy_helper.to_array(tensor)
    except UnicodeDecodeError:
        # Byte-level vocabularies are not UTF-8.
        return np.array(list(tensor.string_data), object).reshape(tuple(tensor.dims))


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
