"""Find a transformer's blocks from its data flow, and check that tokens can be merged in them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.axes import ELEMENTWISE
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, edited, reads
from onnx_musco.graph.sizes import Size, product
from onnx_musco.techniques.tokens.layout import Layout, NotMergeable, TokenFlow, require
from onnx_musco.techniques.tokens.masks import without_uniform_masks

NO_ATTENTION = "there is no self-attention"
_FEWEST_TOKENS = 64
_OLDEST_OPSET = 13
_MOST_PROTECTED_SHARE = 0.25


@dataclass(frozen=True)
class Keys:
    """The axes are those of its 4-D form, which has the batch first."""

    name: str
    heads: int
    width: int
    head_axis: int
    token_axis: int


@dataclass(frozen=True)
class Blocks:
    """`attentions` has each Softmax or Attention by its output, `merges` each residual sum."""

    flow: TokenFlow
    protected: int
    attentions: dict[str, Keys]
    merges: dict[str, Keys]


def find_blocks(network: Network, tensors: Tensors) -> Blocks:
    """Raises `NotMergeable`."""
    entry = _entry(network := network.pruned(), tensors)
    if network.opset < _OLDEST_OPSET:
        raise NotMergeable(f"the opset is older than {_OLDEST_OPSET}")
    network, tensors = without_uniform_masks(network, tensors, entry)
    flow = TokenFlow(network, tensors, entry)
    for name in flow.layouts.keys() & network.output_names:
        if len(tensors[name].shape) != 3 or not _is_token_rows(flow, name):
            raise NotMergeable(f"the output {name!r} has tokens, but not a row for each")
    needed = _without_old_targets(flow)
    for name, axis in flow.shapes.dims_used(needed):
        if axis in flow.token_axes(name):
            raise NotMergeable(f"the graph reads the number of tokens in {name!r}")
    for node in network.nodes:
        if flow.reshapes_tokens(node):
            flow.reshape_target(node, flow.tokens - 1)
        if flow.is_token_mean(node):
            require(tensors[node.input[0]].dtype == np.float32, node, "is not in float32")
    protected = max(flow.tokens - math.isqrt(flow.tokens) ** 2, flow.leading_read)
    if protected > _MOST_PROTECTED_SHARE * flow.tokens:
        raise NotMergeable("a token far from the start is read")
    attentions = {n.output[0]: _keys(flow, n) for n in needed.nodes if _attends(flow, n)}
    merges = _merges(flow, needed, attentions)
    if not merges:
        raise NotMergeable("no block passes all its tokens on to a later one, as one tensor")
    return Blocks(flow, protected, attentions, merges)


def _without_old_targets(flow: TokenFlow) -> Network:
    """What is still needed once the tokens' Reshapes have constant targets. It does not run."""
    nodes = (edited(n, n.input[:1]) if flow.reshapes_tokens(n) else n for n in flow.network.nodes)
    return replace(flow.network, nodes=tuple(nodes)).pruned()


def _entry(network: Network, tensors: Tensors) -> str:
    """The last (batch, tokens, channels) before any attention through which all data flows."""
    first, tokens = _first_attention(network, tensors)
    inputs = [value.name for value in network.inputs if value.name not in network.weights]
    for given in (tensors[name] for name in inputs if name in tensors):
        if given.dtype in (np.int32, np.int64) and tokens in given.shape:
            raise NotMergeable("the tokens are those of a text")
    data = network.downstream(inputs, ignoring=["Shape"])
    earlier = [name for node in network.computing(first.input[:1]).nodes for name in node.output]
    for name in reversed([*inputs, *earlier]):
        shape = tensors[name].shape if name in data and name in tensors else ()
        if len(shape) != 3 or shape[1] != tokens:
            continue
        later = network.downstream([name], ignoring=["Shape"])
        readers = (n for n in network.nodes if n.output[0] in later and name not in n.output)
        read = {source for node in readers for source in reads(node)}
        if read & data <= later and later.issuperset(network.output_names):
            return name
    raise NotMergeable("more than one sequence of tokens enters the blocks")


def _first_attention(network: Network, tensors: Tensors) -> tuple[NodeProto, int]:
    for node in network.nodes:
        if node.op_type not in ("Softmax", "Attention") or node.input[0] not in tensors:
            continue
        shape = tensors[node.input[0]].shape
        if len(shape) >= 3 and (node.op_type == "Attention" or shape[-2] == shape[-1]):
            require(shape[-2] >= _FEWEST_TOKENS, node, "has too few tokens")
            return node, shape[-2]
    raise NotMergeable(NO_ATTENTION)


def _attends(flow: TokenFlow, node: NodeProto) -> bool:
    if node.op_type == "Attention":
        return node.input[1] in flow.layouts
    return node.op_type == "Softmax" and flow.of(node.output[0]).is_softmax


def _keys(flow: TokenFlow, node: NodeProto) -> Keys:
    is_fused = node.op_type == "Attention"
    name = node.input[1] if is_fused else _scoring_product(flow, node).input[1]
    shape = flow.tensors[name].shape
    for tensor in (name, node.input[0]):
        require(flow.tensors[tensor].dtype == np.float32, node, "is not in float32")
        require(_starts_with_batch(flow, tensor), node, "does not have the batch first")
    require(flow.shapes.shape(node.input[0])[-2].fixed, node, "has no fixed number of queries")
    if is_fused and len(shape) == 3:
        heads = attributes(node)["kv_num_heads"]
        return Keys(name, heads, shape[-1] // heads, head_axis=2, token_axis=1)
    heads = _heads(flow, name)
    require(heads and (is_fused or heads == _heads(flow, node.input[0])), node, "shares its keys")
    if is_fused:
        return Keys(name, heads, shape[-1], head_axis=1, token_axis=2)
    return Keys(name, heads, shape[-2], head_axis=1, token_axis=3)


def _heads(flow: TokenFlow, name: str) -> int:
    heads = product(flow.shapes.shape(name)[:-2]).over(flow.batch)
    return (heads and heads.fixed) or 0


def _scoring_product(flow: TokenFlow, softmax: NodeProto) -> NodeProto:
    node = softmax
    while node.op_type != "MatMul":
        sources = [name for name in node.input if name in flow.layouts]
        only_scales = node is softmax or node.op_type in (*ELEMENTWISE, "Reshape")
        require(only_scales and len(sources) == 1, softmax, "has more than queries times keys")
        require(sources[0] in flow.network.producers, softmax, "has no keys")
        node = flow.network.writer(sources[0])
    key = node.input[1]
    require(flow.of(key).indices == {-1} and flow.holds_only_tokens(key, -1), node, "has no keys")
    return node


def _starts_with_batch(flow: TokenFlow, name: str) -> bool:
    """Where batch and heads share an axis, the Reshape that joined them tells their order."""
    joined = flow.shapes.shape(name)[0]
    if flow.shapes.rank(name) < 3:
        return False
    if flow.batch in (joined, Size(1)):
        return True
    while name in flow.layouts and name in flow.network.producers:
        node = flow.network.writer(name)
        result = flow.shapes.shape(name)
        name = next((each for each in reversed(node.input) if each in flow.layouts), "")
        source = flow.shapes.shape(name) if name else []
        if joined in result and joined not in source:
            before = product(result[: result.index(joined)])
            # The batch has an axis of its own, or follows the tokens on theirs.
            last = {axis.index for axis in flow.of(name).axes if axis.stride == flow.batch}
            last |= {i - len(source) for i, size in enumerate(source) if size == flow.batch}
            starts = (product(source[: len(source) + i + 1]).over(flow.batch) for i in last)
            return node.op_type == "Reshape" and before in starts
    return False


def _merges(flow: TokenFlow, network: Network, attentions: dict[str, Keys]) -> dict[str, Keys]:
    """After each attention, the first tensor that is the only one left with tokens."""
    computing = [node for node in network.nodes if node.op_type != "Shape"]
    last_read = {name: index for index, node in enumerate(computing) for name in node.input}
    merges, keys, alive = {}, None, set[str]()
    for index, node in enumerate(computing):
        result = node.output[0]
        alive.update(name for name in (*node.input, *node.output) if name in flow.layouts)
        alive = {name for name in alive if last_read.get(name, 0) > index}
        if result in attentions:
            keys = attentions[result] if -2 in flow.of(result).indices else None
        if keys and alive == {result} and _is_token_rows(flow, result):
            merges[result], keys = keys, None
    return merges


def _is_token_rows(flow: TokenFlow, name: str) -> bool:
    """(batch, tokens, channels), or (batch × tokens, channels)."""
    *rows, channels = flow.shapes.shape(name)
    wanted = [flow.batch, Size(flow.tokens)]
    is_plain = flow.of(name) == Layout.along(-2) and flow.tensors[name].dtype == np.float32
    return is_plain and bool(channels.fixed) and rows in (wanted, [product(wanted)])
