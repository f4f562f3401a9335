"""Texts a CPU second at which PyTorch trains a BERT-like student, on one thread.

The caller sends the layers' shapes and the texts' tokens. Weights and the teacher's cached
outputs are random, which changes nothing in the speed.
"""

import itertools
import json
import random
import sys
import time

import torch
from torch import nn
from torch.nn import functional

BATCH, HEAD_WIDTH = 32, 32


def chain(widths):
    return nn.Sequential(*(nn.Linear(*pair) for pair in itertools.pairwise(widths)))


class Block(nn.Module):
    """Four chains make attention, two a feed-forward block, and none a block that was dropped."""

    def __init__(self, chains, width):
        super().__init__()
        self.chains, self.norm = nn.ModuleList(map(chain, chains)), nn.LayerNorm(width)

    def forward(self, x, mask):
        if len(self.chains) == 2:
            x = x + self.chains[1](functional.gelu(self.chains[0](x)))
        elif self.chains:
            heads = (c(x).unflatten(2, (-1, HEAD_WIDTH)).transpose(1, 2) for c in self.chains[:3])
            mixed = functional.scaled_dot_product_attention(*heads, mask[:, None, None])
            x = x + self.chains[3](mixed.transpose(1, 2).flatten(2))
        return self.norm(x)


def speed(job, tuned):
    """A `tuned` script batches by length, and leaves the table of embeddings as it is."""
    table = nn.Embedding(*job["table"]).requires_grad_(not tuned)
    blocks = nn.ModuleList(Block(chains, table.embedding_dim) for chains in job["blocks"])
    optimizer = torch.optim.Adam([*table.parameters(), *blocks.parameters()], 6e-4, fused=True)
    texts = sorted(job["texts"], key=len if tuned else lambda _: random.random())
    batches = [texts[start : start + BATCH] for start in range(0, len(texts) - BATCH, BATCH)]
    random.shuffle(batches)
    cached = torch.randn(BATCH, max(map(len, texts)), table.embedding_dim)
    times = []
    for batch in batches[: job["updates"]]:
        times.append(time.process_time())
        ids = nn.utils.rnn.pad_sequence([torch.tensor(text) for text in batch], batch_first=True)
        x, mask = table(ids), ids != 0
        for block in blocks:
            x = block(x, mask)
        loss = ((x - cached[:, : x.shape[1]]) * mask[..., None]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return BATCH * len(times[3:]) / (time.process_time() - times[3])


if __name__ == "__main__":
    torch.set_num_threads(1)
    random.seed(0)
    given = json.load(sys.stdin)
    print(json.dumps([speed(given, tuned) for tuned in (False, True)]))
