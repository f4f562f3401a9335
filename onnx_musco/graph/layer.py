"""One view of Conv, ConvTranspose, Gemm and MatMul."""

import math
from dataclasses import dataclass

import numpy as np

from onnx_musco.algebra.chain import Chain, Choice, Ranks
from onnx_musco.algebra.method import StageLayout
from onnx_musco.algebra.methods import DENSE, METHODS
from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.window import Window


@dataclass(frozen=True)
class Form:
    """How a layer is spelled in ONNX. Its chain is spelled the same way."""

    op_type: str
    dtype: np.dtype
    groups: int = 1
    window: Window | None = None
    weight_on_left: bool = False
    transposed_input: bool = False

    @property
    def input_axis(self) -> int:
        if self.window:
            return 1
        return -2 if self.weight_on_left != self.transposed_input else -1

    @property
    def output_axis(self) -> int:
        if self.window:
            return 1
        return -2 if self.weight_on_left else -1


@dataclass(frozen=True, eq=False)
class Layer:
    """A dense layer, or a chain that stands for one.

    `nodes` are indices into the network. `tensors` names its weights there, the bias apart.
    `stored` is its chain, or a view of its weight that `scale` still has to multiply.
    """

    name: str
    weight_name: str
    form: Form
    source: str
    result: str
    nodes: tuple[int, ...]
    tensors: tuple[str, ...]
    shape: Shape
    stored: Array | Chain
    scale: float = 1.0
    bias: Array | None = None
    bias_name: str | None = None

    @property
    def chain(self) -> Chain | None:
        return self.stored if isinstance(self.stored, Chain) else None

    @property
    def choice(self) -> Choice | None:
        return self.chain.choice if self.chain else None

    @property
    def ranks(self) -> Ranks | None:
        return self.chain.choice.ranks if self.chain else None

    @property
    def group_shape(self) -> Shape:
        return (self.shape[0] // self.form.groups, *self.shape[1:])

    @property
    def is_pointwise(self) -> bool:
        return math.prod(self.shape[2:]) == 1

    @property
    def takes_bias(self) -> bool:
        """Whether a bias comes without a further node."""
        return self.form.op_type != "MatMul" or self.bias is not None

    @property
    def tie(self) -> tuple[object, ...]:
        """Equal for layers that apply the same weight in the same way."""
        layout = None if isinstance(self.stored, Chain) else self.stored.strides
        return self.tensors, self.shape, layout, self.scale, self.form.op_type, self.form.groups

    def layout(self, choice: Choice | None) -> list[StageLayout]:
        """The stages that one group has as that chain. None means dense."""
        choice = choice or DENSE
        return METHODS[choice.method].layout(self.group_shape, choice.ranks)

    def weight(self) -> Array:
        """(out, in / groups, *kernel), in float32."""
        if isinstance(self.stored, Chain):
            return self.stored.weight()
        weight = np.ascontiguousarray(self.stored, np.float32)
        return weight if self.scale == 1 else weight * self.scale


def swap_channels(weight: Array, groups: int) -> Array:
    """Between ConvTranspose's (in, out / groups, *kernel) and (out, in / groups, *kernel)."""
    grouped = weight.reshape(groups, -1, *weight.shape[1:]).swapaxes(1, 2)
    return grouped.reshape(-1, *grouped.shape[2:])
