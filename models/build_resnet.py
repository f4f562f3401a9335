"""Build timm's pretrained ResNet-18 or ResNet-50 as ONNX from its safetensors, without PyTorch."""

import argparse
from pathlib import Path

import onnx
from huggingface_hub import hf_hub_download
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file


class ResNetWriter:
    """Reads the architecture off the names in a timm state dict."""

    def __init__(self, state):
        self.state = state
        self.nodes = []

    def node(self, op_type, name, inputs, **attributes):
        self.nodes.append(helper.make_node(op_type, inputs, [name], name=name, **attributes))
        return name

    def conv_norm(self, tensor, conv, norm, stride=1):
        size = self.state[f"{conv}.weight"].shape[-1]
        geometry = {"kernel_shape": [size] * 2, "strides": [stride] * 2, "pads": [size // 2] * 4}
        tensor = self.node("Conv", conv, [tensor, f"{conv}.weight"], **geometry)
        statistics = [f"{norm}.{key}" for key in ("weight", "bias", "running_mean", "running_var")]
        return self.node("BatchNormalization", norm, [tensor, *statistics])

    def block(self, shortcut, name, stride):
        depth = 3 if f"{name}.conv3.weight" in self.state else 2
        tensor = shortcut
        for index in range(1, depth + 1):
            step = stride if index == depth - 1 else 1
            tensor = self.conv_norm(tensor, f"{name}.conv{index}", f"{name}.bn{index}", step)
            if index < depth:
                tensor = self.node("Relu", f"{name}.act{index}", [tensor])
        if f"{name}.downsample.0.weight" in self.state:
            prefix = f"{name}.downsample"
            shortcut = self.conv_norm(shortcut, f"{prefix}.0", f"{prefix}.1", stride)
        total = self.node("Add", f"{name}.add", [tensor, shortcut])
        return self.node("Relu", f"{name}.act{depth}", [total])

    def model(self, name):
        tensor = self.node("Relu", "act1", [self.conv_norm("input", "conv1", "bn1", 2)])
        window = {"kernel_shape": [3, 3], "strides": [2, 2], "pads": [1] * 4}
        tensor = self.node("MaxPool", "maxpool", [tensor], **window)
        for stage in range(1, 5):
            index = 0
            while f"layer{stage}.{index}.conv1.weight" in self.state:
                stride = 2 if stage > 1 and index == 0 else 1
                tensor = self.block(tensor, f"layer{stage}.{index}", stride)
                index += 1
        tensor = self.node("Flatten", "flatten", [self.node("GlobalAveragePool", "pool", [tensor])])
        inputs = [tensor, "fc.weight", "fc.bias"]
        self.nodes.append(helper.make_node("Gemm", inputs, ["logits"], name="fc", transB=1))
        used = sorted({name for node in self.nodes for name in node.input} & self.state.keys())
        graph = helper.make_graph(
            self.nodes,
            name,
            [helper.make_tensor_value_info("input", TensorProto.FLOAT, ["batch", 3, 224, 224])],
            [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", 1000])],
            [numpy_helper.from_array(self.state[key], key) for key in used],
        )
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["resnet18", "resnet50"])
    parser.add_argument("-o", "--output", type=Path, help="default: NAME.onnx")
    arguments = parser.parse_args()
    state = load_file(hf_hub_download(f"timm/{arguments.name}.a1_in1k", "model.safetensors"))
    model = ResNetWriter(state).model(arguments.name)
    onnx.checker.check_model(model, full_check=True)
    onnx.save(model, arguments.output or f"{arguments.name}.onnx")


if __name__ == "__main__":
    main()
