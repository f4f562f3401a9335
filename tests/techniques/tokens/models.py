"""A small vision transformer, in the spellings of several exporters."""

import numpy as np

from tests.graphs import normal, parse, weight

WIDTH, HEADS, CLASSES = 16, 2, 10
SPELLINGS = ("computed", "constant", "gemm", "flat", "fused", "sdpa", "multihead")
"""Also "attention" and "packed", which need opset 23, and "heads_first"."""


class _Text:
    def __init__(self, opset, batch, tokens, spelling):
        self.lines, self.weights = [], {}
        self.opset, self.batch, self.tokens, self.spelling = opset, batch, tokens, spelling

    def op(self, operator, *inputs, name=None):
        name = name or f"t{len(self.lines)}"
        self.lines.append(f"[{name}] {name} = {operator}({', '.join(inputs)})")
        return name

    def constant(self, value, name=None):
        name = name or f"c{len(self.weights)}"
        array = np.asarray(value)
        self.weights[name] = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        return name

    def random(self, name, *shape, scale=1.0):
        return self.constant(scale * normal(*shape, seed=len(self.weights)), name)

    def reshape(self, x, *target, like=None):
        """In `target`, "n" is the batch and "t" the tokens. "computed" reads them from `like`."""
        if like and self.spelling in ("computed", "sdpa"):
            parts = [
                self.op("Gather", self.op("Shape", like), self.constant(["nt".index(size)]))
                if isinstance(size, str)
                else self.constant([size])
                for size in target
            ]
            return self.op("Reshape", x, self.op("Concat<axis=0>", *parts))
        sizes = {"n": -1 if self.batch == "n" else self.batch, "t": self.tokens}
        return self.op("Reshape", x, self.constant([sizes.get(size, size) for size in target]))

    def transpose(self, x, *order):
        return self.op(f"Transpose<perm={list(order)}>", x)

    def mean(self, x, axis, keep=1):
        if self.opset < 18:
            return self.op(f"ReduceMean<axes=[{axis}], keepdims={keep}>", x)
        return self.op(f"ReduceMean<keepdims={keep}>", x, self.constant([axis]))

    def norm(self, x):
        if self.opset >= 17:
            return self.op("LayerNormalization", x, self.constant(np.ones(WIDTH)))
        centred = self.op("Sub", x, self.mean(x, -1))
        variance = self.mean(self.op("Mul", centred, centred), -1)
        deviation = self.op("Sqrt", self.op("Add", variance, self.constant(1e-5)))
        return self.op("Div", centred, deviation)

    def linear(self, x, name, inputs=WIDTH, outputs=WIDTH):
        matrix = self.random(f"{name}_w", inputs, outputs, scale=inputs**-0.5)
        bias = self.random(f"{name}_b", outputs, scale=0.1)
        if self.spelling not in ("gemm", "flat", "multihead"):
            return self.op("Add", self.op("MatMul", x, matrix, name=name), bias)
        y = self.op("Gemm", self.reshape(x, -1, inputs), matrix, bias, name=name)
        return self.reshape(y, "n", "t", outputs) if self.spelling == "gemm" else y

    def heads(self, x, name):
        """Queries, keys and values as (batch, heads, tokens, width), or in three axes."""
        width = WIDTH // HEADS
        if self.spelling == "fused":
            y = self.reshape(
                self.linear(x, f"{name}_qkv", outputs=3 * WIDTH), "n", "t", 3, HEADS, width
            )
            y = self.transpose(y, 2, 0, 3, 1, 4)
            return [self.op("Gather", y, self.constant(index)) for index in range(3)]
        source = self.transpose(x, 1, 0, 2) if self.spelling == "multihead" else x
        parts = [self.linear(source, f"{name}_{part}") for part in "qkv"]
        if self.spelling == "packed":
            return parts
        if self.spelling == "multihead":
            return [self.transpose(self.reshape(y, "t", -1, width), 1, 0, 2) for y in parts]
        parts = [self.reshape(y, "n", "t", HEADS, width, like=x) for y in parts]
        if self.spelling == "heads_first":
            return [self.reshape(self.transpose(y, 2, 0, 1, 3), -1, "t", width) for y in parts]
        return [self.transpose(y, 0, 2, 1, 3) for y in parts]

    def attention(self, x, name, on_scores):
        (query, key, value), width = self.heads(x, name), WIDTH // HEADS
        if self.spelling == "packed":
            operator = f"Attention<q_num_heads={HEADS}, kv_num_heads={HEADS}>"
            return self.op(operator, query, key, value)
        if self.spelling == "attention":
            y = self.op("Attention", query, key, value)
        else:
            if self.spelling in ("multihead", "heads_first"):
                key = self.transpose(key, 0, 2, 1)
            elif self.spelling == "sdpa":
                key = self.transpose(self.reshape(key, -1, "t", width, like=x), 0, 2, 1)
                key = self.reshape(key, "n", HEADS, width, "t", like=x)
            else:
                key = self.transpose(key, 0, 1, 3, 2)
            scores = self.op("Mul", self.op("MatMul", query, key), self.constant(width**-0.5))
            weights = self.op("Softmax<axis=-1>", on_scores(self, scores))
            if self.spelling == "sdpa":
                weights = self.op("Where", self.op("IsNaN", weights), self.constant(0.0), weights)
            y = self.op("MatMul", weights, value)
        if self.spelling == "multihead":
            return self.transpose(y, 1, 0, 2)
        if self.spelling == "heads_first":
            y = self.transpose(self.reshape(y, HEADS, "n", "t", width), 1, 0, 2, 3)
        return self.reshape(self.transpose(y, 0, 2, 1, 3), "n", "t", WIDTH, like=x)

    def block(self, x, name, on_scores):
        y = self.linear(self.attention(self.norm(x), name, on_scores), f"{name}_out")
        if self.spelling == "multihead":
            y = self.transpose(self.reshape(y, "t", "n", WIDTH), 1, 0, 2)
        x = self.op("Add", x, y)
        hidden = self.op("Relu", self.linear(self.norm(x), f"{name}_up", outputs=2 * WIDTH))
        y = self.linear(hidden, f"{name}_down", inputs=2 * WIDTH)
        if self.spelling == "multihead":
            y = self.reshape(y, "n", "t", WIDTH)
        return self.op("Add", x, y)


def unchanged(text, x):
    return x


def class_token(text, x):
    return text.op("Gather<axis=1>", x, text.constant(0))


def vision_transformer(
    spelling="computed",
    *,
    batch="n",
    opset=17,
    blocks=3,
    size=16,
    special=1,
    positions=True,
    on_scores=unchanged,
    after_block=unchanged,
    pool=class_token,
):
    """`x` (batch, 3, size, size) to `logits`, with patches of 2 and `special` leading tokens.

    The last three take the graph's text so far and a tensor, and return the tensor to go on with.
    """
    text = _Text(opset, batch, (size // 2) ** 2 + special, spelling)
    kernel = text.constant(weight(WIDTH, 3, 2, 2), "patch_w")
    x = text.op("Conv<strides=[2,2]>", "x", kernel, name="patch")
    x = text.transpose(text.reshape(x, 0, WIDTH, -1), 0, 2, 1)
    if special:
        samples = text.op("Gather", text.op("Shape", "x"), text.constant([0]))
        shape = text.op("Concat<axis=0>", samples, text.constant([special, WIDTH]))
        leading = text.op("Expand", text.random("special", 1, special, WIDTH), shape)
        x = text.op("Concat<axis=1>", leading, x)
    x = text.op("Add", x, text.random("positions", 1, text.tokens, WIDTH, scale=0.3 * positions))
    x = text.reshape(x, -1, WIDTH) if spelling == "flat" else x
    for index in range(blocks):
        x = after_block(text, text.block(x, f"block{index}", on_scores))
    x = text.reshape(x, "n", "t", WIDTH) if spelling == "flat" else x
    head = text.random("head_w", WIDTH, CLASSES, scale=WIDTH**-0.5)
    text.op(
        "Identity", text.op("MatMul", pool(text, text.norm(x)), head, name="head"), name="logits"
    )
    body = "\n".join(text.lines)
    signature = f"(float[{batch},3,{size},{size}] x) => (float[{batch},{CLASSES}] logits)"
    return parse(f"{signature} {{ {body} }}", opset, **text.weights)
