"""Put a pretrained text model from Hugging Face into NAME/model.onnx, beside its tokenizer."""

import argparse
from pathlib import Path

import torch
import transformers

EXPORTED = {
    "distilbert": ("distilbert/distilbert-base-uncased-finetuned-sst-2-english", "Sequence"),
    "bert-ner": ("dslim/bert-base-NER", "Token"),
    "reranker": ("cross-encoder/ms-marco-MiniLM-L6-v2", "Sequence"),
}
INPUTS = ["input_ids", "attention_mask"]


class Logits(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.m = model

    def forward(self, *inputs):
        return self.m(*inputs).logits


def export(repository, level, folder):
    kind = getattr(transformers, f"AutoModelFor{level}Classification")
    model = kind.from_pretrained(repository, attn_implementation="eager")
    tokenizer = transformers.AutoTokenizer.from_pretrained(repository)
    tokenizer.save_pretrained(folder)
    model.config.save_pretrained(folder)
    texts = ["a short one", "a somewhat longer one than that"]
    example = tokenizer(texts, padding=True, return_tensors="pt")
    inputs = [*INPUTS, "token_type_ids"] if "cross-encoder" in repository else INPUTS
    axes = {0: "batch", 1: "length"}
    torch.onnx.export(
        Logits(model).eval(),
        tuple(example[name] for name in inputs),
        folder / "model.onnx",
        input_names=inputs,
        output_names=["logits"],
        dynamic_axes=dict.fromkeys(inputs, axes)
        | {"logits": axes if level == "Token" else {0: "batch"}},
        opset_version=17,
        dynamo=False,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=EXPORTED)
    name = parser.parse_args().name
    (folder := Path(name)).mkdir(exist_ok=True)
    export(*EXPORTED[name], folder)


if __name__ == "__main__":
    main()
