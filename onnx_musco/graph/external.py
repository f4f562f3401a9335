"""Weights that are stored in files beside the model."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx_ir
from google.protobuf.message import Message
from onnx import TensorProto

from onnx_musco.arrays import Array
from onnx_musco.errors import InputError

LFS_POINTER = b"version https://git-lfs"
_HUB_STORE_MARKER = Path("blobs", ".huggingface-shared-blobs")


def tensors_in(message: Message) -> Iterator[TensorProto]:
    """At any depth: in attributes, subgraphs, functions and sparse tensors."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type:
            for part in [value] if isinstance(value, Message) else value:
                yield from tensors_in(part)


class ExternalData:
    """Reads only from the model's own folders. `files` are those read, as the model names them."""

    def __init__(self, model_path: Path | None) -> None:
        self._model = model_path
        self.files: dict[str, Path] = {}

    def array(self, tensor: TensorProto) -> Array:
        """Mapped from the file, not copied."""
        return np.asarray(self._opened(tensor).numpy())

    def move_inside(self, tensor: TensorProto) -> None:
        tensor.raw_data = self._opened(tensor).tobytes() if all(tensor.dims) else b""
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")

    def _opened(self, tensor: TensorProto) -> onnx_ir.ExternalTensor:
        place = {item.key: item.value for item in tensor.external_data}
        location = place.get("location", "")
        if location not in self.files:
            self.files[location] = self._find(location)
        file = self.files[location]
        offset, length = int(place.get("offset", 0)), int(place.get("length", 0))
        opened = onnx_ir.ExternalTensor(
            _real(file),
            offset,
            None,
            onnx_ir.DataType(tensor.data_type),
            shape=onnx_ir.Shape(tensor.dims),
            name=tensor.name,
        )
        if offset + max(length, opened.nbytes) > file.stat().st_size:
            raise InputError(f"external data {file} is truncated; copy or export it again")
        if offset < 0 or length not in (0, opened.nbytes):
            raise ValueError(f"{tensor.name!r} does not fill its place in {file.name}")
        return opened

    def _find(self, location: str) -> Path:
        model = self._model
        if model is None:
            raise InputError("the ModelProto's external data is not loaded; pass the model's path")
        named = model.parent / location
        file = named if os.path.lexists(named) else _real(model).parent / location
        inside = any(_real(file).is_relative_to(folder) for folder in _own_folders(model))
        if Path(location).is_absolute() or not inside:
            raise InputError(
                f"external data {location!r} is outside the folder of {model}; "
                "copy the model and its data, as real files, into one folder"
            )
        if not file.is_file():
            raise InputError(f"external data {named} is missing; put it beside {model.name}")
        with file.open("rb") as opened:
            if opened.read(len(LFS_POINTER)) == LFS_POINTER:
                raise InputError(f"external data {file} is a Git LFS pointer; run `git lfs pull`")
        return file


def _own_folders(model: Path) -> list[Path]:
    """As in ONNX Runtime, that of the model and, if it is a link, that of its real file.

    A Hugging Face cache may also spread its files over a store that its repositories share.
    """
    folder = _real(model.parent)
    markers = (above / _HUB_STORE_MARKER for above in folder.parents)
    stores = [_real(marker.parent) for marker in markers if os.path.lexists(marker)]
    return [folder, _real(model).parent, *stores]


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise for a loop of links."""
    return Path(os.path.realpath(path))
