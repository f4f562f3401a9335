from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import helper

from onnx_musco.algebra.chain import Chain, Choice
from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.network import typed
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.graph.simplify import simplify
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.prune.find import Width, find_widths
from onnx_musco.techniques.prune.rewrite import narrowed
from onnx_musco.techniques.tokens.blocks import find_blocks
from onnx_musco.techniques.tokens.layout import NotMergeable
from onnx_musco.techniques.tokens.merge import most_merged, with_merged_tokens
from onnx_musco.techniques.tokens.single import without_unread_tokens
from tests.graphs import network, normal, relative, run, weight
from tests.techniques.tokens.models import HEADS, SPELLINGS, WIDTH, class_token, vision_transformer
from tests.techniques.tokens.reference import merged_logits

IMAGES = normal(3, 3, 16, 16)


def merged(source, count, sample=IMAGES[:1]):
    tensors = probe(source, {"x": sample})
    assert count <= most_merged(source, tensors)
    return with_merged_tokens(source, tensors, count)


def logits(source, images=IMAGES):
    return run(source.to_proto(), {"x": images})[0]


def assert_like_numpy(model, source=None, count=9, **given):
    result = merged(source or network(model), count)
    onnx.checker.check_model(result.to_proto(), full_check=True)
    assert relative(logits(result), merged_logits(model, IMAGES, count, **given)) < 1e-4


def sliced(text, x, start, stop):
    return text.op("Slice", x, *(text.constant([value]) for value in (start, stop, 1)))


@pytest.mark.parametrize("spelling", [*SPELLINGS, "attention", "packed"])
def test_each_spelling_merges_as_numpy_does_on_a_larger_batch(spelling):
    assert_like_numpy(vision_transformer(spelling, opset=17 if spelling in SPELLINGS else 23))


@pytest.mark.parametrize("opset", [13, 18, 23])
def test_the_opset_is_kept(opset):
    assert_like_numpy(vision_transformer(opset=opset, blocks=2))


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("spelling", ["gemm", "flat", "multihead"])
def test_a_fixed_batch_works(spelling, batch):
    model, images = vision_transformer(spelling, batch=batch, blocks=2), IMAGES[:batch]
    result = merged(network(model), 9, images)
    assert relative(logits(result, images), merged_logits(model, images, 9)) < 1e-4


def test_a_simplified_model_works():
    model = vision_transformer(blocks=2)
    assert_like_numpy(model, simplify(network(model)))


@pytest.mark.parametrize("spelling", ["computed", "fused", "attention"])
def test_a_last_block_with_one_query_still_attends_by_size(spelling):
    model = vision_transformer(spelling, opset=23)
    whole = network(model)
    lean = without_unread_tokens(whole, probe(whole, {"x": IMAGES[:1]}))
    assert lean is not whole
    assert_like_numpy(model, lean)


@pytest.mark.parametrize("spelling", ["gemm", "flat", "multihead"])
def test_rows_of_a_single_sample_are_cut_to_one_token_and_still_merge(spelling):
    model, images = vision_transformer(spelling, batch=1, blocks=2), IMAGES[:1]
    whole = network(model)
    lean = without_unread_tokens(whole, probe(whole, {"x": images}))
    assert lean is not whole
    assert relative(logits(merged(lean, 9), images), merged_logits(model, images, 9)) < 1e-4


@pytest.mark.parametrize("special", [0, 2])
def test_a_final_mean_is_weighted_by_size(special):
    def pool(text, x):
        return text.mean(sliced(text, x, special, 2**62), 1, keep=0)

    model = vision_transformer(special=special, pool=pool)
    assert_like_numpy(model, protected=special, mean_from=special)


def test_a_token_that_is_read_is_protected():
    assert_like_numpy(vision_transformer(special=0), protected=1)


def test_the_last_block_can_merge_half_of_its_tokens():
    model = vision_transformer()
    assert most_merged(network(model), probe(network(model), {"x": IMAGES[:1]})) == 16
    assert_like_numpy(model, count=16)


def assert_merges_duplicates_exactly(source):
    images = np.tile(normal(3, 3, 8, 2), (1, 1, 2, 8))
    result = merged(source, 8)
    assert relative(logits(result, images), logits(source, images)) < 1e-5
    assert relative(logits(result), logits(source)) > 1e-3
    return result


@pytest.mark.parametrize("opset", [13, 23])
def test_outputs_with_tokens_are_unmerged(opset):
    model = vision_transformer(opset=opset, pool=lambda text, x: x)
    model.graph.output[0].CopyFrom(typed("logits", np.float32, [None, 65, 10]))
    assert_like_numpy(model, each_token=True)
    # A residual sum that is merged may be an output itself.
    source = network(model)
    _, hidden, _ = find_blocks(source, probe(source, {"x": IMAGES[:1]})).merges
    model.graph.output.append(typed(hidden, np.float32, [None, 65, WIDTH]))
    assert_like_numpy(model, each_token=True)


def test_duplicate_tokens_merge_without_changing_the_output():
    assert_merges_duplicates_exactly(network(vision_transformer(positions=False)))


@pytest.mark.parametrize("spelling", ["computed", "fused", "gemm"])
def test_a_narrowed_and_factorized_network_works(spelling):
    source = network(vision_transformer(spelling, positions=False, blocks=2))
    widths = [w for w in find_widths(source, probe(source, {"x": IMAGES[:1]})) if type(w) is Width]
    halved = [width for width in widths if width.count in (HEADS, 2 * WIDTH)]
    assert {width.count for width in halved} == {HEADS, 2 * WIDTH}
    source = narrowed(source, {width: np.arange(width.count // 2) for width in halved})
    chains = {
        layer: Chain(Choice("svd", (4,)), (weight(4, inputs), weight(outputs, 4)), layer.bias)
        for layer in find_layers(source)
        if layer.name.startswith("block")
        for outputs, inputs in [layer.shape]
    }
    source = with_chains(source, chains)
    before, after = (
        [(layer.name, layer.result, layer.choice) for layer in find_layers(each)]
        for each in (source, assert_merges_duplicates_exactly(source))
    )
    assert after == before


def test_layers_keep_their_names_and_cost_less():
    def layers(source):
        products = (node for node in source.nodes if node.op_type == "MatMul")
        return [(n.name, *n.output) for n in products if source.weights.keys() & set(n.input)]

    def macs(source):
        return count_macs(source, probe(source, {"x": IMAGES[:1]}))

    source = network(vision_transformer())
    result = merged(source, 16)
    assert layers(result) == layers(source)
    assert macs(result) < 0.75 * macs(source)


def test_too_many_tokens_are_an_error_and_none_change_nothing():
    source = network(vision_transformer(blocks=1))
    tensors = probe(source, {"x": IMAGES[:1]})
    assert with_merged_tokens(source, tensors, 0) is source
    with pytest.raises(ValueError, match="only 32"):
        with_merged_tokens(source, tensors, 33)


def with_constant(operator, *shape):
    return lambda text, x: text.op(operator, x, text.constant(normal(*shape)))


def mixed(text, x):
    return text.op("MatMul", text.constant(normal(65, 65)), x)


def in_windows(text, x):
    return text.reshape(text.mean(text.reshape(x, -1, 5, 13 * WIDTH), 1), -1, 13, WIDTH)


def scaled_by_length(text, x):
    length = text.op("Gather", text.op("Shape", x), text.constant(1))
    return text.op("Div", x, text.op("Cast<to=1>", length))


def token(position):
    return lambda text, x: text.op("Gather<axis=1>", x, text.constant(position))


REFUSED = {
    "position bias": ({"on_scores": with_constant("Add", 65, 65)}, "for each position"),
    "hidden token": (
        {"on_scores": lambda t, x: t.op("Where", seen(t, x, 1), x, t.constant(-1e9))},
        "for each position",
    ),
    "position code": ({"after_block": with_constant("Mul", 65, WIDTH)}, "for each position"),
    "token mixer": ({"after_block": mixed}, "sums over tokens"),
    "unknown": ({"after_block": lambda t, x: t.op("CumSum", x, t.constant(1))}, "may mix"),
    "windows": ({"pool": lambda t, x: class_token(t, in_windows(t, x))}, "regroups"),
    "length": ({"after_block": scaled_by_length}, "reads the number"),
    "token output": ({"pool": lambda t, x: t.transpose(x, 1, 0, 2)}, "not a row for each"),
    "last token": ({"pool": token(-1)}, "tokens that move"),
    "middle token": ({"pool": token(40)}, "far from the start"),
    "maximum": ({"pool": lambda t, x: t.op("ReduceMax<axes=[1], keepdims=0>", x)}, "reduces"),
    "heads before batch": ({"spelling": "heads_first"}, "batch first"),
    "few tokens": ({"size": 14}, "too few"),
    "old opset": ({"opset": 12}, "opset"),
    "no attention": ({"blocks": 0}, "no self-attention"),
}


def refusal(source, feed):
    with pytest.raises(NotMergeable) as raised:
        most_merged(source, probe(source, feed))
    return str(raised.value)


@pytest.mark.parametrize("case", REFUSED)
def test_what_depends_on_positions_is_refused(case):
    given, reason = REFUSED[case]
    source, size = network(vision_transformer(**{"blocks": 1} | given)), given.get("size", 16)
    assert reason in refusal(source, {"x": normal(1, 3, size, size)})


def mask_of(text, scores, value):
    """As exporters write it: spread over a shape that is read from the scores."""
    return text.op("Expand", text.constant(np.full((65, 1), value)), text.op("Shape", scores))


def seen(text, scores, least=0):
    places = text.op("Range", *map(text.constant, (0, 65, 1)))
    allowed = text.op("GreaterOrEqual", places, text.constant(least))
    return text.op("Expand", allowed, text.op("Shape", scores))


IDLE_MASKS = {
    "zeros": lambda t, x: t.op("Add", x, t.constant(np.zeros((1, 1, 65, 65)))),
    "spread zeros": lambda t, x: t.op("Add", mask_of(t, x, 0.0), x),
    "ones": lambda t, x: t.op("Mul", x, mask_of(t, x, 1.0)),
    "choice": lambda t, x: t.op("Where", seen(t, x), x, t.constant(-1e9)),
    "bias": lambda t, x: t.op("Add", x, t.op("Where", seen(t, x), *map(t.constant, (0.0, -1e9)))),
}


@pytest.mark.parametrize("mask", IDLE_MASKS)
def test_a_mask_that_hides_nothing_is_no_obstacle(mask):
    assert_like_numpy(vision_transformer(blocks=2, on_scores=IDLE_MASKS[mask]))


@pytest.mark.parametrize("mask", [np.ones((65, 65), bool), np.zeros((1, 1, 65, 65), "f")])
def test_nor_is_that_of_a_fused_attention(mask):
    model = vision_transformer("attention", opset=23, blocks=2)
    model.graph.initializer.append(onnx.numpy_helper.from_array(mask, "mask"))
    for node in (node for node in model.graph.node if node.op_type == "Attention"):
        node.input.append("mask")
    assert_like_numpy(model)


def test_a_mask_is_refused():
    model = vision_transformer(blocks=1, on_scores=lambda text, x: text.op("Add", x, "mask"))
    model.graph.input.append(typed("mask", np.float32, ["n", 1, 1, 65]))
    feed = {"x": IMAGES[:1], "mask": normal(1, 1, 1, 65)}
    assert "more than one" in refusal(network(model), feed)


def test_a_dynamic_number_of_tokens_is_refused():
    source = network(vision_transformer(blocks=1))
    weights = {**source.weights, "positions": normal(WIDTH)}
    source = replace(source, weights=weights, inputs=(typed("x", np.float32, ["n", 3, "h", "w"]),))
    assert "not fixed" in refusal(source, {"x": IMAGES[:1]})


def test_text_is_refused_even_without_a_mask():
    source = network(vision_transformer(blocks=1))
    embedded = source.nodes[source.readers["positions"][0]].input[0]
    lookup = helper.make_node("Gather", ["table", "ids"], [embedded])
    source = replace(
        source,
        nodes=(lookup, *source.nodes[source.producers[embedded] + 1 :]),
        weights={**source.weights, "table": normal(5, WIDTH)},
        inputs=(typed("ids", np.int64, ["n", 65]),),
    ).pruned()
    assert "text" in refusal(source, {"ids": np.zeros((1, 65), np.int64)})
