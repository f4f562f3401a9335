"""The nodes of one merge: bipartite soft matching (Bolya and others, 2023).

Unprotected tokens are targets and candidates in turn. The candidates whose keys are closest to a
target's are merged into it. What is left is ordered: protected, other candidates, targets.
"""

from dataclasses import dataclass

import numpy as np
from onnx import TensorProto

from onnx_musco.techniques.tokens.blocks import Keys
from onnx_musco.techniques.tokens.writer import NodeWriter

_SHORTEST_KEY = 1e-12


@dataclass(frozen=True)
class Matching:
    """Tensors of positions. `kept` is (batch, left), and the others are (batch, merged).

    Each of `sources` joins the token that was at `targets`, and will be at `new_targets`.
    """

    kept: str
    sources: str
    targets: str
    new_targets: str
    left: int


def match(writer: NodeWriter, keys: Keys, tokens: int, protected: int, count: int) -> Matching:
    targets, candidates = np.arange(protected, tokens, 2), np.arange(protected + 1, tokens, 2)
    directions = _key_directions(writer, keys, tokens)
    of_candidates = writer.slice(directions, 1, protected + 1, tokens, 2)
    of_targets = writer.add(
        "Transpose", writer.slice(directions, 1, protected, tokens, 2), perm=[0, 2, 1]
    )
    cosines = writer.add("MatMul", of_candidates, of_targets)
    _, ranked = writer.top(writer.reduce("ReduceMax", cosines, 2), len(candidates))
    merged = writer.slice(ranked, 1, 0, count)
    nearest = writer.add("ArgMax", cosines, axis=2, keepdims=0)
    chosen = writer.add("GatherElements", nearest, merged, axis=1)

    # Adding these gives constant positions a batch axis, whose size shape inference can follow.
    zeros = writer.add("Mul", writer.slice(ranked, 1, 0, 1), writer.integers(0))
    kept, staying = [], len(candidates) - count
    if protected:
        kept.append(writer.add("Add", zeros, writer.integers(np.arange(protected))))
    if staying:
        others, _ = writer.top(writer.slice(ranked, 1, count, tokens), staying, largest=False)
        kept.append(writer.add("Gather", writer.integers(candidates), others))
    kept.append(writer.add("Add", zeros, writer.integers(targets)))
    return Matching(
        kept=writer.add("Concat", *kept, axis=1),
        sources=writer.add("Gather", writer.integers(candidates), merged),
        targets=writer.add("Gather", writer.integers(targets), chosen),
        new_targets=writer.add("Add", chosen, writer.integers(protected + staying)),
        left=tokens - count,
    )


def _key_directions(writer: NodeWriter, keys: Keys, tokens: int) -> str:
    """(batch, tokens, width): the mean over heads, with length 1."""
    sizes = {0: -1, keys.head_axis: keys.heads, keys.token_axis: tokens}
    by_head = writer.reshape(keys.name, *(sizes.get(axis, keys.width) for axis in range(4)))
    mean = writer.reduce("ReduceMean", by_head, keys.head_axis)
    if keys.token_axis == 3:
        mean = writer.add("Transpose", mean, perm=[0, 2, 1])
    length = writer.reduce("ReduceL2", mean, 2, keep=True)
    return writer.add("Div", mean, writer.add("Max", length, writer.number(_SHORTEST_KEY)))


def average(
    writer: NodeWriter, rows: str, sizes: str | None, matching: Matching
) -> tuple[str, str]:
    """Merge `rows` (batch, tokens, channels) and `sizes` (batch, tokens), which None makes all 1.

    A weighted mean is its target plus each source's share of its difference from the target.
    So the only product is (left, merged) × (merged, channels).
    """
    slots = writer.integers(np.arange(matching.left)[:, None])
    joins = writer.add("Equal", slots, writer.unsqueeze(matching.new_targets, 1))
    gained, own = writer.add("Cast", joins, to=TensorProto.FLOAT), writer.number(1)
    if sizes:
        of_sources = writer.add("GatherElements", sizes, matching.sources, axis=1)
        gained = writer.add("Mul", gained, writer.unsqueeze(of_sources, 1))
        own = writer.add("GatherElements", sizes, matching.kept, axis=1)
    new_sizes = writer.add("Add", own, writer.reduce("ReduceSum", gained, 2))
    shares = writer.add("Div", gained, writer.unsqueeze(new_sizes, 2))
    kept, sources, targets = (
        writer.add("GatherND", rows, writer.unsqueeze(positions, 2), batch_dims=1)
        for positions in (matching.kept, matching.sources, matching.targets)
    )
    shifts = writer.add("MatMul", shares, writer.add("Sub", sources, targets))
    return writer.add("Add", kept, shifts), new_sizes
