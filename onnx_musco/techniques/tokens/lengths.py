"""Where a graph spells out or measures its number of tokens."""

from dataclasses import replace

from onnx import NodeProto

from onnx_musco.graph.network import Network, attributes, edited
from onnx_musco.graph.symbolic import sliced_ranges
from onnx_musco.techniques.tokens.layout import TokenFlow, require


def reshapes_tokens(flow: TokenFlow, node: NodeProto) -> bool:
    return node.op_type == "Reshape" and node.output[0] in flow.layouts


def reshape_target(flow: TokenFlow, node: NodeProto, tokens: int) -> list[int]:
    """A constant target, for when `tokens` are left."""
    source, result = flow.sizes.shape(node.input[0]), flow.sizes.shape(node.output[0])
    were_tokens = {index + len(source) for index in flow.of(node.input[0]).indices}
    are_tokens = {index + len(result) for index in flow.of(node.output[0]).indices}
    target = []
    for axis, size in enumerate(result):
        if size.fixed:
            target.append(size.fixed // flow.tokens * tokens if axis in are_tokens else size.fixed)
        else:
            is_alike = (axis in were_tokens) == (axis in are_tokens)
            target.append(0 if is_alike and source[axis : axis + 1] == [size] else -1)
    require(target.count(-1) <= 1, node, "has several sizes that are not fixed")
    # Where the exporter left the number of heads open, it stays open.
    for axis, size in enumerate(flow.sizes.values(node.input[1]) or []):
        if size.fixed == -1 and -1 not in target:
            target[axis] = -1
    return target


def without_old_targets(flow: TokenFlow) -> Network:
    """What is still needed once the tokens' Reshapes have constant targets. It does not run."""
    nodes = (
        edited(node, node.input[:1]) if reshapes_tokens(flow, node) else node
        for node in flow.network.nodes
    )
    return replace(flow.network, nodes=tuple(nodes)).pruned()


def measures_tokens(flow: TokenFlow, network: Network, node: NodeProto) -> bool:
    """Whether this is a Shape from which `network` reads the length of a token axis."""
    if node.op_type != "Shape":
        return False
    given, source, shape = attributes(node), node.input[0], node.output[0]
    if source not in flow.layouts:
        return False
    axes = range(-flow.rank(source), 0)[given.get("start") : given.get("end")]
    read = set(axes) if shape in network.output_names else set()
    for reader in (network.nodes[index] for index in network.readers.get(shape, [])):
        selects = reader.op_type in ("Gather", "Slice")
        ranges = sliced_ranges(network, reader, 1) if selects else None
        read.update(axes[ranges[0]] if ranges else axes)
    return not read.isdisjoint(flow.of(source).indices)
