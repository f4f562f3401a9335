"""Token merging (ToMe; Bolya and others, 2023) as a rewrite of the graph.

After each block's attention, some tokens are averaged into their most similar ones. A token's
size is the number of originals in it, and it weighs that much in later attention and means.
In an output that has tokens, each original gets the row of the token that holds it (unmerging).
"""

from collections.abc import Sequence

from onnx import NodeProto

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, edited
from onnx_musco.techniques.tokens.blocks import Blocks, find_blocks
from onnx_musco.techniques.tokens.matching import Matching, average, match, unmerged

_MOST_MERGED_SHARE = 0.9


def most_merged(network: Network, tensors: Tensors) -> int:
    """The most tokens that are worth merging in each block. Raises `NotMergeable`."""
    blocks = find_blocks(network, tensors)
    worthwhile = int(_MOST_MERGED_SHARE * blocks.flow.tokens / len(blocks.merges))
    return min(worthwhile, _most_possible(blocks))


def with_merged_tokens(network: Network, tensors: Tensors, count: int) -> Network:
    """Merge `count` tokens in each block, on average, which is at most `most_merged`.

    Nodes and tensors keep their names, but their token axes get shorter: probe the result anew.
    """
    if count == 0:
        return network
    blocks = find_blocks(network, tensors)
    if not 0 < count <= _most_possible(blocks):
        raise ValueError(f"cannot merge {count} tokens a block, only {_most_possible(blocks)}")
    return _Rewriter(blocks, _schedule(blocks, count)).network()


def _most_possible(blocks: Blocks) -> int:
    """The last merge still needs twice that many unprotected tokens."""
    return (blocks.flow.tokens - blocks.protected) // (len(blocks.merges) + 1)


def _schedule(blocks: Blocks, count: int) -> list[int]:
    """Where an output has tokens, a late merge blurs it as much as an early one, and saves less."""
    flow, last = blocks.flow, len(blocks.merges) - 1
    if last < 2 or flow.layouts.keys().isdisjoint(flow.network.output_names):
        return [count] * (last + 1)
    return [2 * count * (last - index) // last for index in range(last + 1)]


class _Rewriter:
    def __init__(self, blocks: Blocks, counts: Sequence[int]) -> None:
        self._blocks, self._flow = blocks, blocks.flow
        self._counts = dict(zip(blocks.merges, counts))
        self._g = Builder(blocks.flow.network, keep_nodes=False)
        self._tokens = blocks.flow.tokens
        self._sizes: str | None = None
        self._matchings: list[Matching] = []

    def network(self) -> Network:
        g, merged = self._g, dict[str, str]()
        for original in self._flow.network.nodes:
            result = original.output[0]
            g.scope = f"{original.name or result}/merge"
            node = edited(original, [merged.get(name, name) for name in original.input])
            if self._flow.reshapes_tokens(original):
                # Also before the first merge, as blocks may share what computes a target.
                node.input[1] = g.constant(self._flow.reshape_target(original, self._tokens))
                del node.attribute[:]
            elif self._sizes and result in self._blocks.attentions:
                self._attend_by_size(node, original, self._sizes)
            elif self._sizes and self._flow.is_token_mean(original):
                node.input[0] = self._weighted(node.input[0], original.input[0], self._sizes)
            g.nodes.append(node)
            if self._matchings and result in self._flow.layouts.keys() & g.network.output_names:
                merged[result] = node.output[0] = g.names.fresh(f"{result}/merged")
                unmerged(g, merged[result], self._matchings, result)
            if self._counts.get(result):
                merged[result] = self._merge(node.output[0], result)
        return g.finish()

    def _merge(self, name: str, result: str) -> str:
        """`name` now holds the residual sum that the network calls `result`."""
        g, shape, keys = self._g, self._flow.tensors[result].shape, self._blocks.merges[result]
        is_flat, channels = len(shape) == 2, shape[-1]
        rows = g.Reshape(name, [-1, self._tokens, channels]) if is_flat else name
        matching = match(g, keys, self._tokens, self._blocks.protected, self._counts[result])
        rows, self._sizes = average(g, rows, self._sizes, matching)
        self._tokens = matching.left
        self._matchings.append(matching)
        return g.Reshape(rows, [-1, channels]) if is_flat else rows

    def _attend_by_size(self, node: NodeProto, original: NodeProto, sizes: str) -> None:
        """With log size added to its score, a key counts as that many equal keys."""
        g, source = self._g, original.input[0]
        shape, keys = self._flow.tensors[source].shape, self._blocks.attentions[node.output[0]]
        queries = self._tokens if -2 in self._flow.of(source).indices else shape[-2]
        bias = g.Log(sizes)
        if node.op_type == "Attention":
            # ONNX Runtime does not broadcast a mask over queries.
            mask = g.Unsqueeze(bias, [1, 2])
            node.input[3:] = [g.Expand(mask, [queries, 1])]
        elif self._flow.shapes.shape(source)[0] == self._flow.batch:
            bias = g.Unsqueeze(bias, range(1, len(shape) - 1))
            node.input[0] = g.Add(node.input[0], bias)
        else:
            by_sample = g.Reshape(node.input[0], [-1, keys.heads * queries, self._tokens])
            biased = g.Add(by_sample, g.Unsqueeze(bias, [1]))
            node.input[0] = g.Reshape(biased, [-1, *shape[1:-2], queries, self._tokens])

    def _weighted(self, rows: str, original: str, sizes: str) -> str:
        """Scaled so that their plain mean is the mean by size."""
        g, layout = self._g, self._flow.of(original)
        scale = (self._tokens - layout.skipped) / (self._flow.tokens - layout.skipped)
        taken = g.sliced(sizes, 1, layout.skipped, self._tokens)
        weights = g.Mul(taken, scale)
        return g.Mul(rows, g.Unsqueeze(weights, [2 if -2 in layout.indices else 1]))
