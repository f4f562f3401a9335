"""Models whose outputs are their inputs, so that a test states the outputs themselves."""

import numpy as np
import onnx
from onnx import helper

from onnx_musco import evaluate


def giving(arrays, change=None, inputs=(), metadata=None):
    """Each output is the input `NAME_in`, through a layer that does nothing, plus a change."""
    nodes, weights = [], []
    for name, array in arrays.items():
        added = np.asarray((change or {}).get(name, 0), "f")
        weights += [
            onnx.numpy_helper.from_array(np.eye(array.shape[-1], dtype="f"), f"{name}_w"),
            onnx.numpy_helper.from_array(added[None] if added.ndim else added, f"{name}_b"),
        ]
        nodes += [
            helper.make_node("MatMul", [f"{name}_in", f"{name}_w"], [f"{name}_p"]),
            helper.make_node("Add", [f"{name}_p", f"{name}_b"], [name]),
        ]

    def declared(name, array):
        kind = helper.np_dtype_to_tensor_dtype(array.dtype)
        return helper.make_tensor_value_info(name, kind, ["n", *array.shape[1:]])

    graph = helper.make_graph(
        nodes,
        "giving",
        [declared(*each) for each in (*dict(inputs).items(), *feeds(arrays).items())],
        [declared(*each) for each in arrays.items()],
        weights,
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    return model


def feeds(arrays):
    return {f"{name}_in": array for name, array in arrays.items()}


def judged(arrays, change=None, inputs=(), labels=None, metadata=None, **options):
    """The task, and the changed model's score."""
    arrays = {name: np.asarray(array, "f") for name, array in arrays.items()}
    data = {**dict(inputs), **feeds(arrays), **({} if labels is None else {"labels": labels})}
    models = [giving(arrays, each, inputs, metadata) for each in (None, change)]
    scored = evaluate(models, data, **options)
    return scored["task"], scored["models"][1]
