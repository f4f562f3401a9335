"""Where a convolution's kernel falls on its input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.network import attributes


@dataclass(frozen=True)
class Axis:
    """One spatial axis. The defaults are those of a pointwise convolution."""

    stride: int = 1
    dilation: int = 1
    pad_before: int = 0
    pad_after: int = 0
    output_padding: int = 0


@dataclass(frozen=True)
class Window:
    axes: tuple[Axis, ...]
    transposed: bool = False
    auto_pad: str = "NOTSET"
    output_shape: Shape = ()

    @staticmethod
    def of(node: NodeProto, rank: int) -> "Window":
        given = attributes(node)
        auto_pad = given.get("auto_pad") or "NOTSET"
        pads = (auto_pad == "NOTSET" and given.get("pads")) or [0] * 2 * rank
        columns = (
            given.get("strides") or [1] * rank,
            given.get("dilations") or [1] * rank,
            pads[:rank],
            pads[rank:],
            given.get("output_padding") or [0] * rank,
        )
        return Window(
            tuple(Axis(*values) for values in zip(*columns)),
            node.op_type == "ConvTranspose",
            "NOTSET" if auto_pad == "VALID" else auto_pad,
            tuple(given.get("output_shape", ())),
        )

    @staticmethod
    def joined(parts: Sequence[tuple["Window", Sequence[int]]]) -> "Window":
        """The inverse of `only`, from each stage's window and axes."""
        axes = tuple(window.axes[axis] for window, owned in parts for axis in owned)
        return replace(next(window for window, owned in parts if owned), axes=axes)

    def only(self, owned: Sequence[int]) -> "Window":
        """The window of a stage that is pointwise on all other axes."""
        axes = tuple(axis if i in owned else Axis() for i, axis in enumerate(self.axes))
        return replace(self, axes=axes) if owned else Window(axes)

    @property
    def strides(self) -> list[int]:
        return [axis.stride for axis in self.axes]

    @property
    def dilations(self) -> list[int]:
        return [axis.dilation for axis in self.axes]

    def attributes(self) -> dict[str, Any]:
        values: dict[str, Any] = {"strides": self.strides, "dilations": self.dilations}
        if self.auto_pad == "NOTSET":
            values["pads"] = [a.pad_before for a in self.axes] + [a.pad_after for a in self.axes]
        else:
            values["auto_pad"] = self.auto_pad
        if any(axis.output_padding for axis in self.axes):
            values["output_padding"] = [axis.output_padding for axis in self.axes]
        if self.output_shape:
            values["output_shape"] = list(self.output_shape)
        return values

    def taps(self, index: int, kernel: int, size: int, output_size: int) -> Array:
        """Along one axis, the input position under each tap, or -1: (output_size, kernel)."""
        axis = self.axes[index]
        before = self.pad_before(index, kernel, size, output_size)
        outputs, offsets = np.arange(output_size)[:, None], np.arange(kernel) * axis.dilation
        if self.transposed:
            positions, between = np.divmod(outputs + before - offsets, axis.stride)
            positions[between > 0] = -1
        else:
            positions = outputs * axis.stride - before + offsets
        return np.where((positions >= 0) & (positions < size), positions, -1)

    def pad_before(self, index: int, kernel: int, size: int, output_size: int) -> int:
        axis = self.axes[index]
        if self.auto_pad == "NOTSET" and not self.output_shape:
            return axis.pad_before
        coarse, fine = (size, output_size) if self.transposed else (output_size, size)
        reach = (coarse - 1) * axis.stride + (kernel - 1) * axis.dilation + 1
        total, lower = reach + axis.output_padding - fine, self.auto_pad != "SAME_UPPER"
        if total >= 0:
            return (total + lower) // 2
        # Where a stride leaves inputs over, ONNX Runtime skips some of them at the start.
        return 0 if self.transposed else -max((-total - 1 - lower) // 2, 0)
