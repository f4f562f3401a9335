"""Attention's heads, cut from projections that have the token axis first.

ONNX Runtime's matrix product reads heads in place from that layout. So the input is transposed
once, which is a plain copy at batch 1, in place of the queries, the keys and the values.
"""

from onnx import NodeProto

from onnx_musco.graph.network import attributes, set_attributes
from onnx_musco.techniques.rewrite.editor import Editor

# From (batch, token, head, width), and then from (token, batch, head, width).
_ORDERS = {(0, 2, 1, 3): [1, 2, 0, 3], (0, 2, 3, 1): [1, 2, 3, 0]}


def fix_targets(g: Editor, node: NodeProto) -> None:
    """A Reshape whose target is computed from shapes in each run gets a constant one instead."""
    if node.op_type != "Reshape" or node.input[1] in g.network.constants:
        return
    if target := g.shapes.constant_target(node, {}, {}):
        set_attributes(g.copy(node, [node.input[0], target]), allowzero=None)


def read_heads_in_place(g: Editor, node: NodeProto) -> None:
    if node.op_type != "Transpose":
        return
    order = _ORDERS.get(tuple(attributes(node).get("perm", ())))
    reshape = g.network.written_by(node.input[0], "Reshape") if order else None
    if not (reshape and g.network.only_reader(node.input[0])):
        return
    source = reshape.input[0]
    packed, split = g.shapes.shape(source), g.shapes.shape(node.input[0])
    sizes = [size.fixed for size in split[2:]]
    if len(packed) == 3 and packed[:2] == split[:2] and all(sizes):
        heads = g.Reshape(_tokens_first(g, source), [0, 0, *sizes])
        g.Transpose(heads, perm=order, output=node.output[0])


def _tokens_first(g: Editor, tensor: str) -> str:
    """The Transpose goes before the layers that only lead here. `g.notes` has those made so far."""
    if tensor in g.notes:
        return g.notes[tensor]
    layer = next((each for each in g.layers.values() if each.result == tensor), None)
    movable = layer and layer.form.op_type == "MatMul" and not layer.form.weight_on_left
    if layer and movable and g.network.only_reader(tensor):
        g.notes[layer.source] = _tokens_first(g, layer.source)
        for node in (g.network.nodes[index] for index in layer.nodes):
            copy = g.copy(node, [g.notes.get(name, name) for name in node.input])
            g.notes[node.output[0]] = copy.output[0] = g.names.fresh(f"{node.name}/tokens_first")
    else:
        g.notes[tensor] = g.Transpose(tensor, perm=[1, 0, 2])
    return g.notes[tensor]
