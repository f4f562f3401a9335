"""A width: neurons, heads or channels that can be removed one by one."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from onnx_musco.arrays import Array
from onnx_musco.graph.costs import Tensors
from onnx_musco.techniques.prune.edits import Edit


@dataclass(frozen=True, eq=False)
class Width:
    """`count` units, of which any non-empty subset can stay.

    Each array is (count, k): the k indices that each unit owns. Those of `writers` are a layer's
    output channels; depthwise layers on the way count as writers only. Those of `readers` are its
    input channels. `tensors` has the axis and indices of each activation that shrinks, at the
    probed `shapes`; where batch and heads share an axis, they are those of one sample.
    `products` are the outputs of nodes that multiply, shrink in proportion, and are not layers.
    """

    name: str
    kind: str
    count: int
    writers: Mapping[str, Array] = field(repr=False)
    readers: Mapping[str, Array] = field(repr=False)
    tensors: Mapping[str, tuple[int, Array]] = field(repr=False)
    products: tuple[str, ...] = field(repr=False)
    edits: tuple[Edit, ...] = field(repr=False)
    shapes: Tensors = field(repr=False)


@dataclass(frozen=True)
class FixedWidth:
    """A layer none of whose output channels can be removed."""

    name: str
    reason: str
