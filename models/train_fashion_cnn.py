"""Train the example CNN on Fashion-MNIST, and save it with a few thousand samples.

Needs PyTorch and Debian's `dataset-fashion-mnist` package.
"""

import argparse
import gzip
from pathlib import Path

import numpy as np
import torch
from torch import nn

EPOCHS = 4
BATCH = 128


def read_split(folder, split):
    def read(name, header):
        with gzip.open(folder / f"{split}-{name}-ubyte.gz") as file:
            return np.frombuffer(file.read(), np.uint8, offset=header).copy()

    return read("images-idx3", 16).reshape(-1, 1, 28, 28), read("labels-idx1", 8).astype(np.int64)


def block(inputs, outputs):
    conv = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class FashionCnn(nn.Module):
    """Takes raw pixels from 0 to 255, so that its samples can be stored as bytes."""

    def __init__(self):
        super().__init__()
        self.conv1, self.conv2, self.conv3 = block(1, 32), block(32, 64), block(64, 64)
        self.conv4, self.conv5 = block(64, 128), block(128, 128)
        self.fc = nn.Linear(128, 10)

    def forward(self, pixels):
        features = nn.functional.max_pool2d(self.conv2(self.conv1(pixels / 255)), 2)
        features = nn.functional.max_pool2d(self.conv4(self.conv3(features)), 2)
        return self.fc(nn.functional.adaptive_avg_pool2d(self.conv5(features), 1).flatten(1))


def train(images, labels):
    model = FashionCnn().to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    steps = EPOCHS * -(-len(images) // BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=steps)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(images)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch].float()), labels[batch]).backward()
            optimizer.step()
            schedule.step()
    return model.eval()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    images, labels = read_split(arguments.dataset, "train")
    model = train(torch.from_numpy(images), torch.from_numpy(labels))
    torch.onnx.export(
        model,
        (torch.zeros(1, 1, 28, 28),),
        arguments.out / "fashion_cnn.onnx",
        input_names=["pixels"],
        output_names=["logits"],
        dynamic_axes={"pixels": {0: "batch"}, "logits": {0: "batch"}},
        opset_version=17,
        dynamo=False,
    )
    np.savez_compressed(arguments.out / "fashion_train.npz", pixels=images[:2000])
    images, labels = read_split(arguments.dataset, "t10k")
    np.savez_compressed(
        arguments.out / "fashion_val.npz", pixels=images[:2000], labels=labels[:2000]
    )


if __name__ == "__main__":
    main()
