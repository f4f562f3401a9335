"""Find a network's residual branches from its data flow, and take them out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from onnx import NodeProto, helper

from onnx_musco.arrays import Array
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, is_standard, reads
from onnx_musco.graph.records import (
    read_records,
    with_chain_records,
)


@dataclass(frozen=True, eq=False)
class Block:
    """`result = shortcut + branch`, where the branch is a function of the shortcut and of masks.

    `nodes` serve nothing but the branch. `ends` are those of its `layers` that no other follows.
    """

    result: str
    shortcut: str
    branch: str
    nodes: Sequence[NodeProto] = field(repr=False)
    layers: Sequence[Layer] = field(repr=False)
    ends: Sequence[Layer] = field(repr=False)

    @property
    def name(self) -> str:
        return self.layers[-1].name


def find_blocks(network: Network, tensors: Tensors) -> list[Block]:
    """In the order in which they run. Of nested blocks only the inner ones count."""
    layers, blocks = find_layers(network), list[Block]()
    values = network.downstream((layer.result for layer in layers), ignoring=("Shape", "Size"))
    taken = set[int]()
    for index, node in enumerate(network.nodes):
        shapes = [tensors[name].shape for name in (*node.input, *node.output) if name in tensors]
        if not (node.op_type == "Add" and is_standard(node) and shapes == 3 * shapes[:1] != []):
            continue
        for shortcut, branch in (node.input, node.input[::-1]):
            own = _only_for(network, branch, index) if shortcut != branch else set()
            inside = [layer for layer in layers if layer.nodes[-1] in own]
            # A branch with all the layers is the model itself, as in restorers that add a residue.
            if not 0 < len(inside) < len(layers) or not taken.isdisjoint(own):
                continue
            nodes = [network.nodes[i] for i in sorted(own)]
            read = {name for each in nodes for name in reads(each)}
            read.difference_update(*(each.output for each in nodes))
            forks = _forks(network, shortcut, values, layers)
            # A weight that is shared would stay, and so would the need to fit it for this layer.
            private = all(own.issuperset(network.readers[n]) for e in inside for n in e.tensors)
            if private and read & forks and read & values <= forks:
                leading = network.computing(layer.source for layer in inside).producers
                ends = [layer for layer in inside if layer.result not in leading]
                blocks.append(Block(node.output[0], shortcut, branch, nodes, inside, ends))
                taken |= own
    return blocks


def _only_for(network: Network, tensor: str, reader: int) -> set[int]:
    """The nodes that no output needs once that node stops reading the tensor."""
    found, pending, outputs = set[int](), [tensor], network.output_names

    def is_needed(name: str) -> bool:
        readers = set(network.readers.get(name, ())) - found
        return name in outputs or bool(readers - {reader} if name == tensor else readers)

    while pending:
        index = network.producers.get(pending.pop())
        if index is None or index in found or any(map(is_needed, network.nodes[index].output)):
            continue
        found.add(index)
        pending += reads(network.nodes[index])
    return found


def _forks(network: Network, shortcut: str, values: set[str], layers: Sequence[Layer]) -> set[str]:
    """The shortcut, and what it is made of without a layer, as when one token is sliced out."""
    found, results = [shortcut], {layer.result for layer in layers}
    while found[-1] in network.producers and found[-1] not in results:
        node = network.writer(found[-1])
        if not node.input or not values.isdisjoint(node.input[1:]):
            break
        found.append(node.input[0])
    return set(found)


def without_blocks(network: Network, biases: Mapping[Block, Array | None]) -> Network:
    """Each block's branch becomes its bias, if it has one. All tensors left keep their names."""
    nodes, weights, producers = list(network.nodes), dict(network.weights), network.producers
    gone = {producers[block.branch] for block in biases}

    def pass_on(index: int, source: str) -> None:
        old = nodes[index]
        nodes[index] = helper.make_node("Identity", [source], old.output, old.name)

    for block, bias in biases.items():
        if bias is not None:
            weights[block.branch] = bias
            continue
        pass_on(producers[block.result], block.shortcut)
        # A second ReLU changes nothing, but would break a run of 8-bit nodes.
        if network.written_by(block.shortcut, "Relu"):
            for index in network.readers.get(block.result, ()):
                if nodes[index].op_type == "Relu":
                    pass_on(index, block.result)
    left = tuple(node for index, node in enumerate(nodes) if index not in gone)
    shallower = replace(network, nodes=left, weights=weights).pruned()
    return with_chain_records(shallower, read_records(network))
