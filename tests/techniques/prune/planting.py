"""Make units removable by zeroing what reads them, and compare outputs once they are removed."""

import numpy as np
import onnx

from onnx_musco.algebra.chain import Chain
from onnx_musco.algebra.methods import DENSE
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.prune.find import Width, find_widths
from onnx_musco.techniques.prune.rewrite import kept_indices, narrowed
from tests.graphs import network, normal, parse, relative, run


def ints(*values):
    return np.array(values, np.int64)


def build(text, opset=17, **given):
    """A tuple stands for random weights of that shape, and a list for integers."""
    weights = {
        name: 0.4 * normal(*value, seed=seed) if isinstance(value, tuple) else value
        for seed, (name, value) in enumerate(given.items())
    }
    lists = {name: ints(*value) for name, value in given.items() if isinstance(value, list)}
    return network(parse(text, opset, **weights | lists))


def feed(graph, n, s):
    """`n` and `s` are the sizes of the dynamic axes with those names."""
    sizes, made = {"n": n, "s": s}, {}
    for value in graph.inputs:
        dims = value.type.tensor_type.shape.dim
        made[value.name] = normal(*(dim.dim_value or sizes[dim.dim_param] for dim in dims))
    return made


def search(graph, s=4):
    """The widths, the reasons of the other layers, and the probe."""
    tensors = probe(graph, feed(graph, 1, s))
    found = find_widths(graph, tensors)
    widths = {each.name: each for each in found if isinstance(each, Width)}
    reasons = {each.name: each.reason for each in found if not isinstance(each, Width)}
    assert len(widths) + len(reasons) == len(found)
    return widths, reasons, tensors


def counts(widths):
    return {name: width.count for name, width in widths.items()}


def planted(graph, kept):
    layers, weights = {layer.name: layer for layer in find_layers(graph)}, {}
    for width, units in kept.items():
        for name, columns in width.readers.items():
            weight = weights.setdefault(layers[name], layers[name].weight().copy())
            weight[:, np.delete(columns, units, axis=0).ravel()] = 0
    chains = {layer: Chain(DENSE, (weight,), layer.bias) for layer, weight in weights.items()}
    return with_chains(graph, chains)


def assert_same_outputs(graph, reference, sizes=((1, 4), (3, 6))):
    onnx.checker.check_model(graph.to_proto(), full_check=True)
    for n, s in sizes:
        given = feed(reference, n, s)
        for got, wanted in zip(run(graph.to_proto(), given), run(reference.to_proto(), given)):
            assert relative(got, wanted) < 1e-4


def assert_narrows(graph, expected, sizes=((1, 4), (3, 6))):
    """Drop each width's first unit, and from the result all but one. Returns the first widths."""
    widths, _, tensors = search(graph)
    assert counts(widths) == expected
    kept = {width: np.arange(1, width.count) for width in widths.values()}
    smaller = narrowed(graph, kept)
    assert_same_outputs(smaller, planted(graph, kept), sizes)
    assert [each.name for each in find_layers(smaller)] == [
        each.name for each in find_layers(graph)
    ]

    again, _, shrunk = search(smaller)
    assert counts(again) == {name: count - 1 for name, count in expected.items()}
    remaining = kept_indices(kept, tensors)
    for name in graph.producers.keys() & shrunk.keys():
        shape = list(tensors[name].shape)
        if name in remaining:
            shape[remaining[name][0]] = len(remaining[name][1])
        assert shrunk[name].shape == tuple(shape)
    last = {width: ints(1) for width in again.values()}
    assert_same_outputs(narrowed(smaller, last), planted(smaller, last), sizes)
    return widths
