"""Standard Attention: `y = P v`, where `P = softmax(scale q kᵀ + mask)`."""

from onnx import NodeProto

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.builder import END, Builder
from onnx_musco.graph.network import attributes

_PROBABILITIES = 3
_HEADS_FIRST = [0, 2, 1, 3]
_LAST_TWO_SWAPPED = [0, 1, 2, 4, 3]


def attention_is_plain(node: NodeProto) -> bool:
    """Without a soft cap, and with the scores kept inside."""
    return not attributes(node).get("softcap") and not any(node.output[3:])


def attention(g: Builder, s: ForwardNode) -> Gradients:
    """The operator itself gives P, so every kind of mask, window and cache is the runtime's own.

    Tensors are (batch, key heads, query heads of each, tokens, width) in between.
    """
    query, key, value = s.inputs[:3]
    packed = g.rank(query) == 3
    heads = s.get("q_num_heads") if packed else g.shape(query)[1]
    shared = s.get("kv_num_heads") if packed else g.shape(key)[1]

    def unpacked(tensor: str, count: int) -> str:
        if not packed:
            return tensor
        return g.Transpose(g.Reshape(tensor, [0, 0, count, -1]), perm=_HEADS_FIRST)

    def repacked(tensor: str) -> str:
        return g.Reshape(g.Transpose(tensor, perm=_HEADS_FIRST), [0, 0, -1]) if packed else tensor

    def grouped(tensor: str) -> str:
        batch, rest = g.Shape(tensor, end=1), g.Shape(tensor, start=2)
        return g.Reshape(tensor, g.Concat(batch, [shared, -1], rest, axis=0))

    def swapped(tensor: str) -> str:
        return g.Transpose(tensor, perm=_LAST_TWO_SWAPPED)

    given = {**s.attributes, "qk_matmul_output_mode": _PROBABILITIES}
    probabilities = g.node_with_outputs("Attention", 4, *s.inputs, **given)[3]
    queries, pasts = unpacked(query, heads), (s.optional(4), s.optional(5))
    keys, values = (
        g.Concat(past, unpacked(new, shared), axis=2) if past else unpacked(new, shared)
        for past, new in zip(pasts, (key, value))
    )
    p, dy = grouped(probabilities), grouped(unpacked(s.dy, heads))
    dp = g.MatMul(dy, swapped(grouped(values)))
    scores = g.Mul(p, g.Sub(dp, g.sum(g.Mul(dp, p), [-1])))
    width = g.shape(query)[-1] // (heads if packed else 1)
    scaled = g.Mul(scores, float(s.get("scale") or width**-0.5))
    dq = g.like(g.MatMul(scaled, grouped(keys)), queries)
    dk = g.sum(g.MatMul(swapped(scaled), grouped(queries)), [2], keepdims=0)
    dv = g.sum(g.MatMul(swapped(p), dy), [2], keepdims=0)

    dmask = None
    if mask := s.optional(3):
        # A mask may be shorter than the keys.
        dmask = g.Slice(g.like(scores, probabilities), [0], g.Shape(mask, start=-1), [3])
        whole = (g.shape(query)[0], heads, g.shape(query)[-2], g.shape(mask)[-1])
        dmask = g.unbroadcast(dmask, mask, whole)
    cached = g.Shape(pasts[0], start=2, end=3) if pasts[0] else [0]
    return [
        repacked(dq),
        *(repacked(g.Slice(each, cached, [END], [2])) for each in (dk, dv)),
        dmask,
        *(g.Slice(each, [0], cached, [2]) for each in (dk, dv)),
    ]


RULES: dict[str, Rule] = {"Attention": attention}
