"""Speed only: the paper's four networks with random weights, and chains with random weights.

The paper gives each network's size cut but not its ranks. Here convolutions become CP-3 and
dense layers SVD, all at the one fixed rate that gives that size cut.
"""

from dataclasses import replace

import numpy as np
from harness import chosen, heading, parser_with, row, speedups

from onnx_musco.autodiff.builder import Builder
from onnx_musco.graph.network import Network, typed
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.inputs.options import Options
from onnx_musco.planning.costs import MacCosts, ParameterCosts
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in
from onnx_musco.runtime.probe import probe


class Sketch:
    def __init__(self, size):
        self.graph, self.size = Builder(Network.empty(17), {}), size
        self.tensor, self.channels = self.graph.input("x", np.float32, [1, 3, size, size]), 3
        self._generator = np.random.default_rng(0)

    def weight(self, *shape):
        return (self._generator.random(shape, np.float32) - 0.5) * float(
            24 / np.prod(shape[1:])
        ) ** 0.5

    def conv(self, channels, kernel=3, stride=1, pad=None, activation="Relu"):
        pads = [kernel // 2 if pad is None else pad] * 4
        weight, bias = (
            self.weight(channels, self.channels, kernel, kernel),
            np.zeros(channels, np.float32),
        )
        self.tensor = self.graph.Conv(self.tensor, weight, bias, pads=pads, strides=[stride] * 2)
        self.tensor, self.channels = self.graph.node(activation, self.tensor), channels

    def pool(self, kernel=2, stride=2, pads=(0, 0, 0, 0)):
        self.tensor = self.graph.MaxPool(
            self.tensor, kernel_shape=[kernel] * 2, strides=[stride] * 2, pads=pads
        )

    def classify(self, features):
        self.tensor = self.graph.Flatten(self.tensor)
        for inputs, outputs in ((features, 4096), (4096, 4096), (4096, 1000)):
            self.tensor = self.graph.Relu(
                self.graph.Gemm(self.tensor, self.weight(outputs, inputs), transB=1)
            )

    def network(self):
        return replace(self.graph.finish([self.tensor]), outputs=(typed(self.tensor, np.float32),))


def alexnet():
    net = Sketch(224)
    for stage in ([(64, 11, 4, 2)], [(192, 5)], [(384,), (256,), (256,)]):
        for layer in stage:
            net.conv(*layer)
        net.pool(3)
    net.classify(256 * 6 * 6)
    return net


def vgg16():
    net = Sketch(224)
    for channels, count in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(count):
            net.conv(channels)
        net.pool()
    net.classify(512 * 7 * 7)
    return net


def yolov2():
    net = Sketch(416)
    for channels, count in ((32, 1), (64, 1), (128, 3), (256, 3), (512, 5), (1024, 5)):
        if channels > 32:
            passthrough = net.tensor
            net.pool()
        for index in range(count):
            net.conv(*((channels // 2, 1) if index % 2 else (channels, 3)), activation="LeakyRelu")
    net.conv(1024, activation="LeakyRelu")
    net.conv(1024, activation="LeakyRelu")
    deep, net.tensor, net.channels = net.tensor, passthrough, 512
    net.conv(64, 1, activation="LeakyRelu")
    net.tensor, net.channels = (
        net.graph.Concat(net.graph.SpaceToDepth(net.tensor, blocksize=2), deep, axis=1),
        1280,
    )
    net.conv(1024, activation="LeakyRelu")
    net.conv(125, 1, activation="Identity")
    return net


def tiny_yolov2():
    net = Sketch(416)
    for channels in (16, 32, 64, 128, 256, 512):
        net.conv(channels, activation="LeakyRelu")
        net.pool(*((2, 1, (0, 0, 1, 1)) if channels == 512 else ()))
    net.conv(1024, activation="LeakyRelu")
    net.conv(1024, activation="LeakyRelu")
    net.conv(125, 1, activation="Identity")
    return net


# With the paper's size cut, and its speed-up on an Intel Core i5-7600K.
CASES = {
    "AlexNet": (alexnet, 4.90, 4.73),
    "VGG-16": (vgg16, 1.51, 3.11),
    "YOLOv2": (yolov2, 2.13, 2.07),
    "Tiny-YOLOv2": (tiny_yolov2, 2.30, 2.35),
}


def main():
    arguments = parser_with(__doc__).parse_args()
    heading(
        "Network",
        "Size cut",
        "MAC cut",
        "Ours, 1 thread",
        "Ours, 2 threads",
        "Paper's size cut",
        "Paper's CPU",
    )
    for name, (draw, size_cut, paper) in chosen(CASES, arguments):
        sketch = draw()
        network = sketch.network()
        layers, sizes = select(network).layers, ParameterCosts(network)
        macs = MacCosts(
            network, probe(network, {"x": np.zeros((1, 3, sketch.size, sketch.size), np.float32)})
        )
        rates = np.arange(1.1, 8, 0.02)
        plans = (RankRule(Options(rate=rate), layers, macs).next_plan(network) for rate in rates)
        plan = next(plan for plan in plans if sizes.cut(plan) >= size_cut)
        chains = {
            layer: stand_in(layer, plan[layer.name]) for layer in layers if layer.name in plan
        }
        models = [network.to_proto(), with_chains(network, chains).to_proto()]
        gains = [speedups(models, threads, seconds=4)[0] for threads in (1, 2)]
        row(name, sizes.cut(plan), macs.cut(plan), *gains, size_cut, paper)


if __name__ == "__main__":
    main()
