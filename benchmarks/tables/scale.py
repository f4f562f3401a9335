"""Time and memory on deep graphs, many samples, very wide layers, and a model above 2 GB."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.harness import compress, folder
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network, typed

GENERATOR = np.random.default_rng(0)


def weight(*shape):
    """Of rank 48, which is quick to make and leaves something to find."""
    left, right = (
        GENERATOR.standard_normal(s, np.float32) for s in ((shape[0], 48), (48, np.prod(shape[1:])))
    )
    return (left @ right / float(48 * np.prod(shape[1:])) ** 0.5).reshape(shape)


def full_rank(width):
    """No chain matches it exactly, so training has something to do."""
    return GENERATOR.standard_normal((width, width), np.float32) / width**0.5


def deep(layers):
    def draw(g, x):
        for _ in range(layers):
            x = g.Add(x, g.Mul(g.Tanh(g.Gemm(x, full_rank(128), transB=1)), 0.1))
        return x

    return (128,), draw


def convolutions(samples):
    def draw(g, x):
        for _ in range(4):
            x = g.Relu(g.Conv(x, weight(64, 64, 3, 3), pads=[1] * 4))
        return x

    return (64, 16, 16), draw, samples


def huge(g, x):
    table = np.ones((2**20, 2**9 + 8), np.float32)
    return g.Add(
        g.Gemm(x, weight(520, 520), transB=1), g.Gather(table, g.ArgMax(x, axis=1, keepdims=0))
    )


CASES = {
    "50-layers": deep(50),
    "500-layers": deep(500),
    "2000-samples": convolutions(2000),
    "20000-samples": convolutions(20000),
    "gemm-25088x4096": ((25088,), lambda g, x: g.Gemm(x, weight(4096, 25088), transB=1)),
    "conv-2048x512x3x3": (
        (2048, 7, 7),
        lambda g, x: g.Conv(x, weight(512, 2048, 3, 3), pads=[1] * 4),
    ),
    "above-2-gb": ((520,), huge),
}


def measure(name, shape, draw, samples=100):
    model, data = (folder("scale") / f"{name}.{ending}" for ending in ("onnx", "npy"))
    write(model, shape, draw)
    np.save(data, GENERATOR.standard_normal((samples, *shape), np.float32))
    run = compress(name, model, "--data", data, "--target", "macs=1.3", "--epochs", 1)
    megabytes = run.report["before"]["file_bytes"] / 1e6
    return run.facts | {"megabytes": megabytes, "gigabytes": run.gigabytes}


def write(path, shape, draw):
    g = Builder(Network.empty(17), {})
    y = draw(g, g.input("x", np.float32, [None, *shape]))
    replace(g.finish([y]), outputs=(typed(y, np.float32, [None] * (1 + len(shape))),)).write(path)


ROWS = {name: partial(measure, name, *case) for name, case in CASES.items()}
