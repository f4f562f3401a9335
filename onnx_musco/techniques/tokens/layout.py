"""Follow the token axis through the graph, by the table of axes.

A node passes if it carries the token axis. The exceptions are attention, a mean over tokens, and
reading the leading tokens: merging can account for those.
"""

from dataclasses import dataclass, replace

from onnx import NodeProto

from onnx_musco.graph.axes import RESHAPES, SELECTIONS, AxisMap, has_window, results
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, reads
from onnx_musco.graph.shapes import Shapes
from onnx_musco.graph.sizes import Size, product

_ONE = Size(1)
_MEANS = ("ReduceMean", "GlobalAveragePool")


class NotMergeable(Exception):
    """Says why a model's tokens cannot be merged."""


def require(condition: object, node: NodeProto, otherwise: str) -> None:
    if not condition:
        raise NotMergeable(f"{node.op_type} {node.name!r} {otherwise}")


@dataclass(frozen=True)
class TokenAxis:
    """`index` counts from the end. On a flattened axis, tokens are `stride` entries apart."""

    index: int
    stride: Size = _ONE


@dataclass(frozen=True)
class Layout:
    """Scores have two token axes. `skipped` leading tokens have been sliced off."""

    axes: frozenset[TokenAxis] = frozenset()
    skipped: int = 0
    is_softmax: bool = False

    @staticmethod
    def along(*indices: int) -> "Layout":
        return Layout(frozenset(map(TokenAxis, indices)))

    @property
    def indices(self) -> set[int]:
        return {axis.index for axis in self.axes}


class TokenFlow:
    """The layout of each tensor that carries the tokens of `entry`, (batch, tokens, channels)."""

    def __init__(self, network: Network, tensors: Tensors, entry: str) -> None:
        self.network, self.tensors = network, tensors
        self.shapes = Shapes(network, tensors)
        self.batch, tokens, _ = self.shapes.shape(entry)
        if not tokens.fixed:
            raise NotMergeable("the number of tokens is not fixed")
        self.tokens: int = tokens.fixed
        self.layouts = {entry: Layout.along(-2)}
        self.leading_read = 0
        for node in network.nodes:
            if node.op_type != "Shape" and any(name in self.layouts for name in reads(node)):
                self._visit(node)

    def of(self, name: str) -> Layout:
        return self.layouts.get(name, Layout())

    def token_axes(self, name: str) -> set[int]:
        """Counted from the start."""
        return {index + self.shapes.rank(name) for index in self.of(name).indices}

    def holds_only_tokens(self, name: str, index: int) -> bool:
        layout = self.of(name)
        length = self.tokens - layout.skipped
        return index in layout.indices and self.shapes.shape(name)[index].fixed == length

    def is_token_mean(self, node: NodeProto) -> bool:
        if node.op_type not in _MEANS or node.input[0] not in self.layouts:
            return False
        axes = self.shapes.axes(node)
        return axes is not None and set(axes.mixed(0)) == self.token_axes(node.input[0])

    def reshapes_tokens(self, node: NodeProto) -> bool:
        return node.op_type == "Reshape" and node.output[0] in self.layouts

    def reshape_target(self, node: NodeProto, left: int) -> list[int]:
        """A constant target, for when that many tokens are left."""

        def shorter(name: str) -> dict[int, Size]:
            sizes = {axis: self.shapes.shape(name)[axis] for axis in self.token_axes(name)}
            return {a: replace(s, factor=s.factor // self.tokens * left) for a, s in sizes.items()}

        target = self.shapes.constant_target(node, shorter(node.input[0]), shorter(node.output[0]))
        require(target, node, "has several sizes that are not fixed")
        return target or []

    def _visit(self, node: NodeProto) -> None:
        is_whole = not any(self.of(name).skipped for name in node.input)
        require(is_whole or self.is_token_mean(node), node, "reads only some of the tokens")
        if is_standard(node) and node.op_type in RESHAPES:
            layout = _reshape(self, node)
        elif axes := self.shapes.axes(node):
            layout = _through(self, node, axes)
        else:
            raise NotMergeable(f"{node.op_type} {node.name!r} may mix tokens")
        if layout.axes:
            self.layouts |= dict.fromkeys(results(node), layout)


def _reshape(flow: TokenFlow, node: NodeProto) -> Layout:
    """Tokens stay as far apart in memory as they were, and must not be split between axes."""
    source, result = flow.shapes.shape(node.input[0]), flow.shapes.shape(node.output[0])
    before, found = flow.of(node.input[0]), {}
    for axis in before.axes:
        distance = product([axis.stride, *source[len(source) + axis.index + 1 :]])
        for position, size in enumerate(result):
            stride = distance.over(product(result[position + 1 :]))
            if stride and size.over(product([stride, Size(flow.tokens)])):
                found[position] = TokenAxis(position - len(result), stride)
    require(found and len(found) == len(before.axes), node, "regroups the tokens")
    after = Layout(frozenset(found.values()))
    return replace(after, is_softmax=before.is_softmax and -1 in after.indices)


def _through(flow: TokenFlow, node: NodeProto, axes: AxisMap) -> Layout:
    data = {position: name for position, name in enumerate(node.input) if name in flow.layouts}
    require(data.keys() <= axes.inputs.keys(), node, "may mix tokens")
    layout = _carried(flow, node, axes)
    if all(flow.token_axes(name).isdisjoint(axes.mixed(i)) for i, name in data.items()):
        return replace(layout, is_softmax=_keeps_softmax(flow, node))
    source = node.input[0]
    if node.op_type in SELECTIONS:
        return _selected(flow, node, flow.token_axes(source).intersection(axes.mixed(0)), layout)
    if node.op_type == "Softmax":
        is_last = axes.mixed(0) == [flow.shapes.rank(source) - 1]
        require(is_last and flow.holds_only_tokens(source, -1), node, "is not over keys")
        return Layout(flow.of(source).axes, is_softmax=True)
    if node.op_type == "MatMul":
        weighs_values = flow.of(source).is_softmax and flow.of(node.input[1]) == Layout.along(-2)
        require(weighs_values, node, "sums over tokens")
    elif node.op_type == "Attention":
        _require_plain_attention(flow, node)
    else:
        require(flow.is_token_mean(node), node, "mixes, moves or reduces tokens")
        shape, (index, *others) = flow.shapes.shape(source), flow.of(source).indices
        is_plain = not others and flow.holds_only_tokens(source, index)
        is_by_sample = len(shape) == 3 and shape[0] == flow.batch
        require(is_plain and is_by_sample, node, "is not one mean for each sample")
    return layout


def _carried(flow: TokenFlow, node: NodeProto, axes: AxisMap) -> Layout:
    """The token axes that reach the output. On each, an input has the same tokens, or length 1."""
    rank, found = flow.shapes.rank(node.output[0]), dict[int, Size]()
    for position, places in axes.inputs.items():
        for axis in flow.of(node.input[position]).axes:
            if (place := places[axis.index]) is not None:
                is_alike = found.setdefault(place, axis.stride) == axis.stride
                require(is_alike, node, "pairs different tokens")
    for place in found:
        require(place not in axes.sized.values(), node, "spells out the number of tokens")
        for position, own in axes.sources(place).items():
            name = node.input[position]
            is_uniform = flow.shapes.shape(name)[own].fixed == 1
            has_tokens = own in flow.token_axes(name)
            require(has_tokens or is_uniform, node, "has a value for each position")
    return Layout(frozenset(TokenAxis(place - rank, stride) for place, stride in found.items()))


def _keeps_softmax(flow: TokenFlow, node: NodeProto) -> bool:
    if node.op_type == "Mul":
        # A mask of heads scales all keys alike.
        return [flow.of(name).is_softmax for name in node.input if name in flow.layouts] == [True]
    # Exporters follow a Softmax with Where(IsNaN(weights), 0, weights).
    passed = {"Cast": 0, "Dropout": 0, "Identity": 0, "Where": 2}.get(node.op_type)
    return passed is not None and flow.of(node.input[passed]).is_softmax


def _require_plain_attention(flow: TokenFlow, node: NodeProto) -> None:
    given, (query, key, value) = attributes(node), node.input[:3]
    has_mask = any(node.input[3:]) or given.get("is_causal") or has_window(node)
    require(not has_mask, node, "has a mask")
    require(not any(node.output[1:]) and not given.get("softcap"), node, "is not plain attention")
    for name in (key, value, *([query] if query in flow.layouts else [])):
        in_rows = flow.of(name).indices == {-2} and flow.holds_only_tokens(name, -2)
        require(in_rows, node, "does not attend to the tokens")


def _selected(flow: TokenFlow, node: NodeProto, cut: set[int], others: Layout) -> Layout:
    """Only positions that are counted from the start stay where they are."""
    source, axis = node.input[0], min(cut)
    taken = (flow.shapes.ranges(node) or {}).get(axis, slice(-1, None, 1))
    is_range = len(cut) == 1 and taken.start >= 0 and taken.stop > 0 and taken.step == 1
    is_plain = flow.holds_only_tokens(source, axis - flow.shapes.rank(source))
    require(is_range and is_plain, node, "reads tokens that move")
    takes_rest = node.op_type == "Slice" and taken.stop >= flow.tokens
    flow.leading_read = max(flow.leading_read, taken.start if takes_rest else taken.stop)
    return Layout(flow.of(source).axes, skipped=taken.start) if takes_rest else others
