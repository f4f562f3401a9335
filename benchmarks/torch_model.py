"""A ResNet's ONNX graph, run by PyTorch, so that both sides train the very same network."""

import torch
from torch.nn import functional

from onnx_musco.graph.network import attributes

OPERATORS = {
    "Add": lambda given, a, b: a + b,
    "BatchNormalization": lambda given, x, scale, bias, mean, variance: functional.batch_norm(
        x, mean, variance, scale, bias, training=given["training"], eps=given.get("epsilon", 1e-5)
    ),
    "Conv": lambda given, x, weight, bias=None: functional.conv2d(
        x, weight, bias, given["strides"], given["pads"][:2], 1, given.get("group", 1)
    ),
    "Flatten": lambda given, x: x.flatten(1),
    "Gemm": lambda given, x, weight, bias=None: functional.linear(
        x, weight if given.get("transB") else weight.T, bias
    ),
    "GlobalAveragePool": lambda given, x: functional.adaptive_avg_pool2d(x, 1),
    "MaxPool": lambda given, x: functional.max_pool2d(
        x, given["kernel_shape"], given["strides"], given["pads"][:2]
    ),
    "Relu": lambda given, x: x.relu_(),
}


class TorchModel(torch.nn.Module):
    def __init__(self, network, trained, replacements=None):
        """`replacements` are modules that compute a node's output in its place."""
        super().__init__()
        self.replacements = replacements or {}
        self.source = network.inputs[0].name
        self.steps = [(node, attributes(node)) for node in network.nodes]
        self.names = list(network.weights)
        self.values = torch.nn.ParameterList(
            torch.nn.Parameter(torch.tensor(weight), requires_grad=name in trained)
            for name, weight in network.weights.items()
        )

    def forward(self, images):
        """Every tensor, by name."""
        tensors = {self.source: images, **dict(zip(self.names, self.values))}
        mode = {"training": self.training}
        for node, given in self.steps:
            result, inputs = node.output[0], [tensors[name] for name in node.input]
            module = self.replacements.get(result)
            tensors[result] = (
                module(inputs[0]) if module else OPERATORS[node.op_type](given | mode, *inputs)
            )
        return tensors
