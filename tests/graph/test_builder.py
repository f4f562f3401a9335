import numpy as np
import onnx
import pytest

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from tests.graphs import network, normal, run, small_cnn


@pytest.mark.parametrize("opset", [9, 10, 11, 13, 17, 18])
def test_the_newest_spelling_is_written_as_each_opset_wants_it(opset):
    g, x = Builder(Network.empty(opset)), normal(2, 5)
    padded = g.Pad(g.input("x", np.float32, x.shape), [0, 1, 0, 0])
    _, rest = g.node_with_outputs("Split", 2, g.Unsqueeze(padded, [0]), [2, 4], axis=2)
    mean = g.ReduceMean(g.Slice(g.Squeeze(rest, [0]), [1], [3], [1]), [1], keepdims=0)
    result = g.finish([g.Mul(g.sum(mean, [0]), 2.0)])
    for node in result.nodes:
        schema = onnx.defs.get_schema(node.op_type, opset)
        assert {item.name for item in node.attribute} <= set(schema.attributes)
    (got,) = run(result.to_proto(), {"x": x})
    np.testing.assert_allclose(got, [2 * x[:, 2:4].mean(axis=1).sum()], rtol=1e-5)


def test_new_names_avoid_those_that_the_network_has():
    g = Builder(network(small_cnn()))
    added = [g.Relu("a", label=taken) for taken in ("a", "w0", "stem", "x", "a")]
    assert added == ["a_1", "w0_1", "stem_1", "x_1", "a_2"]
