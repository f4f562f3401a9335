"""Learn each tensor's type and shape by running the graph, which works for any operator."""

import numpy as np
from onnx import TensorProto, helper

from onnx_musco.arrays import Feed
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import TensorInfo, Tensors
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session


def probe(network: Network, feed: Feed) -> Tensors:
    """Sequences, maps and optionals are left out."""
    # As inputs, the large weights need not be serialized.
    large = {n: w for n, w in network.constants.items() if w.size > 4096 and w.dtype.kind == "f"}
    light = network.with_weights_as_inputs(large)
    described = Session(light.computing(network.producers), Device(), optimize=False).inner
    dtypes = {
        value.name: helper.tensor_dtype_to_np_dtype(
            TensorProto.DataType.Value(value.type[7:-1].upper())
        )
        for value in described.get_outputs()
        if value.type.startswith("tensor(")
    }
    g, shapes = Builder(light, keep_nodes=False), dict[str, str]()
    for node in light.nodes:
        g.nodes.append(node)
        # Next to its tensor, so that the tensor can be freed.
        shapes |= {name: g.Shape(name) for name in node.output if name in dtypes}
    measuring = g.finish(shapes.values())
    found = Session(measuring, Device(), optimize=False).run({**large, **feed}) if shapes else {}
    tensors = {
        name: TensorInfo(np.dtype(dtype), tuple(found[shapes[name]].tolist()))
        for name, dtype in dtypes.items()
    }
    given = {**network.weights, **feed}
    return tensors | {name: TensorInfo(array.dtype, array.shape) for name, array in given.items()}
