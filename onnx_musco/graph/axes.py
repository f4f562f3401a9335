"""The one table of how operators treat axes.

An operator *carries* an axis if it treats all positions along it alike and each alone, so that
taking some positions before it gives what taking them after it would. It *mixes* all others.
Shape evaluation, pruning and the token rewrites learn an operator from its line in `OPERATORS`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from onnx import NodeProto

from onnx_musco.graph.network import attributes
from onnx_musco.graph.sizes import Size, product

if TYPE_CHECKING:
    from onnx_musco.graph.shapes import Shapes

Places = Sequence[int | None]
"""For each axis of an input, the output's axis that carries it, or None if it is mixed."""


@dataclass(frozen=True)
class AxisMap:
    """`inputs` has the inputs that hold data, by position. One may have length 1, and broadcast.

    If the last input spells out the output's shape, `sized` has the axis of each entry that does.
    """

    inputs: Mapping[int, Places]
    sized: Mapping[int, int] = field(default_factory=dict)

    def mixed(self, position: int) -> list[int]:
        return [axis for axis, place in enumerate(self.inputs[position]) if place is None]

    def sources(self, axis: int) -> dict[int, int]:
        """By position, the axis of each input that becomes this axis of the output."""
        return {i: places.index(axis) for i, places in self.inputs.items() if axis in places}


Rule = Callable[["Shapes", NodeProto], AxisMap | None]
"""None if the node is in a form that the rule does not cover."""


def results(node: NodeProto) -> Sequence[str]:
    """The outputs that an `AxisMap` describes. Others are extras, such as a pool's indices."""
    return node.output if node.op_type == "Split" else node.output[:1]


def has_window(attention: NodeProto) -> bool:
    return any(size >= 0 for name, size in attributes(attention).items() if "window" in name)


def _given(node: NodeProto) -> dict[int, str]:
    return {position: name for position, name in enumerate(node.input) if name}


def _all_but(rank: int, mixed: Iterable[int]) -> Places:
    mixed = {axis % rank for axis in mixed}
    return [None if axis in mixed else axis for axis in range(rank)]


def _mixing(shapes: "Shapes", node: NodeProto, mixed: Iterable[int] | None) -> AxisMap:
    """The first input's other axes stay in place. None mixes all."""
    rank = shapes.rank(node.input[0])
    return AxisMap({0: _all_but(rank, range(rank) if mixed is None else mixed)})


def _aligned(shapes: "Shapes", name: str, places: Places) -> Places:
    """As broadcasting does, from the last axis."""
    return places[len(places) - shapes.rank(name) :]


def _broadcast(shapes: "Shapes", node: NodeProto, mixed: Iterable[int] = ()) -> AxisMap:
    places = _all_but(shapes.rank(node.output[0]), mixed)
    return AxisMap({i: _aligned(shapes, name, places) for i, name in _given(node).items()})


def _by_channel(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    """On (batch, channels, ...), with a value for each channel in any further input."""
    rank, given = shapes.rank(node.input[0]), attributes(node)
    is_pointwise = node.op_type == "BatchNormalization"
    if is_pointwise and (given.get("training_mode") or any(node.output[1:])):
        return None
    if any(shapes.rank(name) != 1 for name in node.input[1:]):
        return None
    places = _all_but(rank, () if is_pointwise else range(2, rank))
    return AxisMap({i: [1] if i else places for i in _given(node)})


def _layer_norm(shapes: "Shapes", node: NodeProto) -> AxisMap:
    rank = shapes.rank(node.input[0])
    return _broadcast(shapes, node, range(attributes(node).get("axis", -1) % rank, rank))


def _softmax(shapes: "Shapes", node: NodeProto) -> AxisMap:
    # It used to act on all axes from the given one on.
    rank, is_old = shapes.rank(node.input[0]), shapes.network.opset < 13
    axis = attributes(node).get("axis", 1 if is_old else -1) % rank
    return _mixing(shapes, node, range(axis, rank if is_old else axis + 1))


def _reduction(shapes: "Shapes", node: NodeProto) -> AxisMap:
    reduced = _mixing(shapes, node, shapes.argument(node, "axes") or None)
    if shapes.rank(node.output[0]) == shapes.rank(node.input[0]):
        return reduced
    left = [axis for axis in reduced.inputs[0] if axis is not None]
    return AxisMap({0: [None if axis is None else left.index(axis) for axis in reduced.inputs[0]]})


def _squeeze(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    # Without axes, it would also drop an axis that was cut to length 1.
    return _reduction(shapes, node) if shapes.argument(node, "axes") else None


def _unsqueeze(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    added = shapes.argument(node, "axes")
    places = _all_but(shapes.rank(node.output[0]), added or ())
    return AxisMap({0: [axis for axis in places if axis is not None]}) if added else None


def _transpose(shapes: "Shapes", node: NodeProto) -> AxisMap:
    axes = range(shapes.rank(node.input[0]))
    order = list(attributes(node).get("perm", axes[::-1]))
    return AxisMap({0: [order.index(axis) for axis in axes]})


def _regroup(shapes: "Shapes", node: NodeProto) -> AxisMap:
    """An axis is carried if it is neither split nor merged, whatever the unknown sizes are."""
    source, result = shapes.shape(node.input[0]), shapes.shape(node.output[0])

    def parts(shape: list[Size], axis: int) -> tuple[Size, ...]:
        return product(shape[:axis]), shape[axis], product(shape[axis + 1 :])

    places: list[int | None] = [None] * len(source)
    for new in (axis for axis, size in enumerate(result) if size.fixed != 1):
        for old in (axis for axis, size in enumerate(source) if size.fixed != 1):
            # The total is the same, so any two of these imply the third.
            if sum(a == b for a, b in zip(parts(source, old), parts(result, new))) >= 2:
                places[old] = new
                break
    target = shapes.known(node.input[1]) if node.op_type == "Reshape" else []
    sized = {axis: axis for axis, size in enumerate(target or ()) if size not in (0, -1)}
    return AxisMap({0: places}, sized)


def _expand(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    """ConstantOfShape too, which has only the target."""
    target, axes = shapes.known(node.input[-1]), range(shapes.rank(node.output[0]))
    if target is None:
        return None
    sized = {i: len(axes) - len(target) + i for i, size in enumerate(target) if size != 1}
    return AxisMap({0: _aligned(shapes, node.input[0], axes)} if node.input[1:] else {}, sized)


def _pad(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    axes = shapes.argument(node, "axes", range(shapes.rank(node.input[0])))
    pads = attributes(node).get("pads") or shapes.known(node.input[1])
    if axes is None or pads is None:
        return None
    ends = zip(axes, pads, pads[len(axes) :])
    return _mixing(shapes, node, [axis for axis, *amounts in ends if amounts != [0, 0]])


def _resize(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    given, source = attributes(node), shapes.shape(node.input[0])
    axes = [axis % len(source) for axis in given.get("axes", range(len(source)))]
    crops = given.get("coordinate_transformation_mode") == "tf_crop_and_resize"
    if crops or given.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        return _mixing(shapes, node, axes)
    if not any(node.input[3:]):
        scales = given.get("scales") or shapes.known(node.input[:3][-1])
        return _mixing(shapes, node, scales and [a for a, by in zip(axes, scales) if by != 1])
    if (entries := shapes.entries(node.input[3])) is None:
        return None
    resized = [axis for axis, entry in zip(axes, entries) if entry.size != source[axis]]
    return AxisMap({0: _all_but(len(source), resized)}, dict(enumerate(axes)))


def _slice(shapes: "Shapes", node: NodeProto) -> AxisMap:
    """Its bounds may be computed, as those of half a head are in rotary embeddings."""
    starts = attributes(node).get("starts") or range(shapes.tensors[node.input[1]].size)
    return _mixing(shapes, node, shapes.argument(node, "axes", range(len(starts))))


def _gather(shapes: "Shapes", node: NodeProto) -> AxisMap:
    rank, added = map(shapes.rank, node.input)
    axis = attributes(node).get("axis", 0) % rank
    after = range(axis + added, rank + added - 1)
    return AxisMap({0: [*range(axis), None, *after], 1: range(axis, axis + added)})


def _matmul(shapes: "Shapes", node: NodeProto) -> AxisMap | None:
    if min(map(shapes.rank, node.input)) < 2:
        return None
    rank, (left, right) = shapes.rank(node.output[0]), node.input
    rows, columns = _all_but(rank, [-1]), _all_but(rank, [-2])
    return AxisMap({0: _aligned(shapes, left, rows), 1: _aligned(shapes, right, columns)})


def _gemm(shapes: "Shapes", node: NodeProto) -> AxisMap:
    given = attributes(node)
    left = (None, 0) if given.get("transA") else (0, None)
    right = (1, None) if given.get("transB") else (None, 1)
    return AxisMap({**_broadcast(shapes, node).inputs, 0: left, 1: right})


def _attention(shapes: "Shapes", node: NodeProto) -> AxisMap:
    """It carries the batch, and the queries unless their positions decide what they see.

    Heads count as mixed, since they may be packed, grouped, and counted in attributes.
    """
    rank = shapes.rank(node.input[0])
    queries = None if attributes(node).get("is_causal") or has_window(node) else rank - 2
    inputs: dict[int, Places] = {
        i: [0, *[None] * (shapes.rank(name) - 1)] for i, name in _given(node).items()
    }
    inputs[0] = [0, *[None] * (rank - 3), queries, None]
    if 3 in inputs:
        inputs[3] = _aligned(shapes, node.input[3], [0, None, queries, None])
    return AxisMap(inputs)


def _rotary(shapes: "Shapes", node: NodeProto) -> AxisMap:
    """It carries the batch and the tokens, whose angles are either given or looked up."""
    rank = shapes.rank(node.input[0])
    tokens = [0, *[None] * (rank - 3), rank - 2, None]
    if any(node.input[3:]):
        return AxisMap({0: tokens, 3: (0, rank - 2)})
    return AxisMap({0: tokens, **dict.fromkeys((1, 2), (0, rank - 2, None))})


ELEMENTWISE = frozenset(
    """
    Abs Add And Atan Cast Ceil Celu Clip Cos Div Dropout Elu Equal Erf Exp Floor Gelu Greater
    GreaterOrEqual HardSigmoid HardSwish Identity IsInf IsNaN LeakyRelu Less LessOrEqual Log Max
    Mean Min Mish Mod Mul Neg Not Or Pow PRelu Reciprocal Relu Round Selu Shrink Sigmoid Sign Sin
    Softplus Softsign Sqrt Sub Sum Swish Tanh ThresholdedRelu Where Xor
    """.split()  # noqa: SIM905
)
RESHAPES = ("Flatten", "Reshape", "Squeeze", "Unsqueeze")
"""They keep all values, in their order."""
PRODUCTS = ("Attention", "Gemm", "MatMul")
SELECTIONS = ("Gather", "Slice")
_POOLS = ("AveragePool", "LpPool", "MaxPool")
_REDUCTIONS = ("L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "Sum", "SumSquare")

OPERATORS: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _broadcast),
    **{prefix + pool: _by_channel for pool in _POOLS for prefix in ("", "Global")},
    **{f"Reduce{reduction}": _reduction for reduction in _REDUCTIONS},
    "Attention": _attention,
    "BatchNormalization": _by_channel,
    "CastLike": lambda shapes, node: _mixing(shapes, node, []),
    "Concat": lambda shapes, node: _broadcast(shapes, node, [attributes(node)["axis"]]),
    "ConstantOfShape": _expand,
    "Expand": _expand,
    "Flatten": _regroup,
    "Gather": _gather,
    "Gemm": _gemm,
    "InstanceNormalization": _by_channel,
    "LayerNormalization": _layer_norm,
    "LogSoftmax": _softmax,
    "MatMul": _matmul,
    "Pad": _pad,
    "Reshape": _regroup,
    "Resize": _resize,
    "RMSNormalization": _layer_norm,
    "RotaryEmbedding": _rotary,
    "Slice": _slice,
    "Softmax": _softmax,
    "Split": lambda shapes, node: _mixing(shapes, node, [attributes(node).get("axis", 0)]),
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
    "Upsample": _resize,
}
