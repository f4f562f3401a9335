"""Export a pretrained ViT or DETR from Hugging Face as ONNX. Needs PyTorch and transformers."""

import argparse
from pathlib import Path

import torch
import transformers

DETR_SIZE = (480, 640)


class Outputs(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, pixel_values):
        result = self.model(pixel_values=pixel_values)
        return tuple(result[name] for name in self.names)


def load_vit():
    model = transformers.ViTForImageClassification.from_pretrained(
        "google/vit-base-patch16-224", attn_implementation="eager"
    )
    return model, (224, 224), ["logits"], True


def load_detr():
    model = transformers.DetrForObjectDetection.from_pretrained(
        "facebook/detr-resnet-50", attn_implementation="eager"
    )
    return model, DETR_SIZE, ["logits", "pred_boxes"], False


def main():
    loaders = {"vit": load_vit, "detr": load_detr}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=loaders)
    parser.add_argument("-o", "--output", type=Path, help="default: NAME.onnx")
    arguments = parser.parse_args()
    model, size, outputs, any_batch = loaders[arguments.name]()
    axes = {name: {0: "batch"} for name in ["pixel_values", *outputs]}
    torch.onnx.export(
        Outputs(model, outputs).eval(),
        (torch.zeros(1, 3, *size),),
        arguments.output or f"{arguments.name}.onnx",
        input_names=["pixel_values"],
        output_names=outputs,
        dynamic_axes=axes if any_batch else None,
        opset_version=17,
        dynamo=False,
    )


if __name__ == "__main__":
    main()
