"""Speed only: the cuts that give the paper's four networks the paper's speed-ups, on one thread.

All weights are random, and the paper gives no ranks. Convolutions become CP-3, or SVD if 1 by 1,
at one rate that is searched by timing. Dense layers become SVD as far as its size cut needs.
"""

import bisect
import time
import timeit
from dataclasses import replace
from functools import partial

import numpy as np
import onnxruntime
from harness import chosen, heading, parser_with, row

from onnx_musco.costs.candidates import candidates, method_for
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import count_macs, count_parameters, layer_parameters
from onnx_musco.graph.network import Network, typed
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.factorize.technique import with_stand_in_chains
from onnx_musco.techniques.selection import select

# Whole blocks of ONNX Runtime's channel layout.
ALIGN = 16
MAX_RATE = 32
TRIES = 5
ROUNDS = 7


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
        weight = self.weight(channels, self.channels, kernel, kernel)
        bias = np.zeros(channels, np.float32)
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
    net.tensor = net.graph.Concat(net.graph.SpaceToDepth(net.tensor, blocksize=2), deep, axis=1)
    net.channels = 1280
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


def at_rate(layers, rate):
    """For each layer the largest chain that is `rate` times smaller, or else its smallest."""
    plan = {}
    for layer in layers:
        if rate > 1 and (choices := candidates(layer, method_for(layer, "cp3"), ALIGN)):
            most = layer_parameters(layer, None) / rate
            small = [choice for choice in choices if layer_parameters(layer, choice) <= most]
            plan[layer.name] = small[-1] if small else choices[0]
    return plan


def plan_for(network, layers, rate, size_cut):
    plan = at_rate([layer for layer in layers if layer.form.window], rate)
    dense, total = [layer for layer in layers if not layer.form.window], count_parameters(network)

    def small_enough(dense_rate):
        whole = plan | at_rate(dense, dense_rate)
        saved = sum(
            layer_parameters(layer, None) - layer_parameters(layer, whole.get(layer.name))
            for layer in layers
        )
        return total / (total - saved) >= size_cut

    rates = np.geomspace(1, MAX_RATE, 500)
    return plan | at_rate(dense, rates[bisect.bisect_left(rates[:-1], True, key=small_enough)])


def runner(network, feed):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(network.to_proto().SerializeToString(), options)
    session.run(None, feed)
    return partial(session.run, None, feed)


def speedup(original, compressed):
    """In turns and by CPU time, so that few rounds do, even beside other work."""
    seconds = partial(timeit.timeit, timer=time.process_time, number=1)
    return float(np.median([seconds(original) / seconds(compressed) for _ in range(ROUNDS)]))


def reach(network, feed, size_cut, wanted):
    """The speed-up nearest to the wanted one, and the network that has it."""
    layers, original = select(network).layers, runner(network, feed)
    rate, tried = 1.3 * wanted, []
    for _ in range(TRIES):
        step = Factorize.of(plan_for(network, layers, rate, size_cut))
        compressed = with_stand_in_chains(network, step)
        found = speedup(original, runner(compressed, feed))
        tried.append((found, compressed))
        if abs(found / wanted - 1) < 0.02:
            break
        # Part of the time does not shrink, so the rate has to move by more than the miss.
        rate = min(rate * (wanted / found) ** 1.7, MAX_RATE)
    return min(tried, key=lambda each: abs(each[0] - wanted))


def main():
    arguments = parser_with(__doc__).parse_args()
    heading("Network", "Paper's speed-up", "Ours", "MAC cut", "Size cut", "Paper's size cut")
    for name, (draw, size_cut, paper) in chosen(CASES, arguments):
        sketch = draw()
        network = sketch.network()
        feed = {"x": np.random.default_rng(0).random((1, 3, sketch.size, sketch.size), np.float32)}
        ours, compressed = reach(network, feed, size_cut, paper)
        before, after = (count_macs(each, probe(each, feed)) for each in (network, compressed))
        smaller = count_parameters(network) / count_parameters(compressed)
        row(name, paper, ours, before / after, smaller, size_cut)


if __name__ == "__main__":
    main()
