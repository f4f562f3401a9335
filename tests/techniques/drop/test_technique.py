import functools

import numpy as np
import pytest

import onnx_musco
from onnx_musco import InputError, compress
from tests import graphs
from tests.graphs import images, normal, parse, small_cnn, weight
from tests.techniques.tokens.models import vision_transformer

SAMPLES = normal(200, 5, 16)
QUICK = {"epochs": 0, "task": "other", "align": 4}
DROPPED = "dropped with its block"


def encoder(norm="LayerNormalization({}, ones)", idle=0.003):
    """Three post-norm sublayers, of which the second adds little but a constant."""
    lines, weights = ["[stem] x0 = MatMul(x, w)"], {"w": weight(16, 16)}
    for i, size in enumerate((1, idle, 1)):
        lines += [
            f"[up{i}] h{i} = MatMul(x{i}, u{i}) g{i} = Relu(h{i})",
            f"[down{i}] p{i} = MatMul(g{i}, d{i}) o{i} = Add(p{i}, b{i}) s{i} = Add(x{i}, o{i})",
            f"x{i + 1} = {norm.format(f's{i}')}",
        ]
        weights |= {
            f"u{i}": weight(32, 16, seed=i).T.copy(),
            f"d{i}": size * weight(16, 32, seed=i).T.copy(),
            f"b{i}": normal(16, seed=i),
        }
    body = "\n".join(lines)
    return parse(
        f"(float[n,t,16] x) => (float[n,t,16] y) {{ {body} [head] y = MatMul(x3, v) }}",
        v=weight(16, 16, seed=9),
        ones=np.ones(16, np.float32),
        **weights,
    )


def dropping(*blocks, then=()):
    return {"recipe": [{"step": "drop", "blocks": list(blocks)}, *then]}


def dropped(report):
    return [name for entry in report.recipe if entry["step"] == "drop" for name in entry["blocks"]]


def error(model, original=None):
    return graphs.output_error(model, original or encoder(), {"x": normal(9, 7, 16, seed=1)})


@functools.cache
def shallower():
    return compress(encoder(), SAMPLES, target="macs=1.4", **QUICK)


def test_an_idle_block_becomes_its_mean_and_costs_nothing():
    result, report = shallower()
    assert dropped(report) == ["down1"] and error(result) < 0.01
    assert graphs.operators(result).count("Relu") == 2
    gone = [layer for layer in report.layers if layer.reason == DROPPED]
    assert [(e.name, e.macs[1], e.parameters[1]) for e in gone] == [("up1", 0, 0), ("down1", 0, 0)]
    assert sum(layer.macs[1] for layer in report.layers) == report.after.macs
    assert {width.name: width.reason for width in report.widths}["up1"] == DROPPED


@pytest.mark.parametrize(("measure", "field"), [("macs", "macs"), ("params", "parameters")])
def test_nothing_inside_a_dropped_block_counts_toward_the_target(measure, field):
    report = compress(encoder(), SAMPLES, target=f"{measure}=2", **QUICK).report
    assert dropped(report) == ["down1"] and "up1" not in str(report.recipe)
    assert 2 <= getattr(report.before, field) / getattr(report.after, field) < 2.15


def test_time_that_no_width_saves_counts_for_dropping(machine):
    machine.update(node=1e4, crowding=1)
    report = compress(encoder(), SAMPLES, target="latency=1.2", **QUICK).report
    assert report.goal_met and dropped(report) == ["down1"]
    narrowed = compress(encoder(), SAMPLES[:40], target="latency=1.2", reduce="widths", **QUICK)
    assert not narrowed.report.goal_met


@pytest.mark.parametrize("options", [{"exclude": "up1"}, {"include": ["*0", "down1", "*2"]}])
def test_a_block_with_a_layer_that_is_left_alone_stays(options):
    report = compress(encoder(), SAMPLES, target="macs=1.2", reduce="blocks", **options, **QUICK)[1]
    assert dropped(report) in (["down0"], ["down2"])


def test_a_mean_may_take_more_samples_than_the_statistics_did(monkeypatch):
    monkeypatch.setattr("onnx_musco.calibrate.stats.survey_size", lambda *_: 24)
    assert error(compress(encoder(), SAMPLES, plan=dropping("down1"), **QUICK).model) < 0.01


def test_later_layers_make_up_for_a_block():
    model, plan = encoder(idle=1), dropping("down1")
    refitted = compress(model, SAMPLES, plan=plan, **QUICK)
    plain = compress(model, SAMPLES, plan=plan, exclude=["*2", "head"], **QUICK)
    assert [e.name for e in refitted.report.layers if e.refitted] == ["up2", "down2", "head"]
    assert error(refitted.model, model) < 0.8 * error(plain.model, model)


def test_the_channels_that_pass_a_dropped_block_can_be_pruned():
    model, prune = encoder("Relu({})"), {"step": "prune", "widths": [{"name": "stem", "keep": 15}]}
    result, report = compress(model, SAMPLES, plan=dropping("down1", then=[prune]), **QUICK)
    assert report.layers[-1].narrowed_to == [16, 15] and error(result, model) < 0.2


def test_branches_are_refitted_although_a_drop_changes_which_is_deeper():
    model = parse(
        """(float[n,t,16] x) => (float[n,t,16] y) {
            a = MatMul(x, u) b = Relu(a) [idle] c = MatMul(b, idle) d = Add(x, c)
            [deep] e = MatMul(d, v)
            f = Neg(x) g = Neg(f) [shallow] h = MatMul(g, w) y = Mul(e, h)
        }""",
        **{name: weight(16, 16, seed=seed) for seed, name in enumerate("uvw")},
        idle=0.001 * weight(16, 16),
    )
    plan = dropping("idle", then=[{"step": "factorize", **graphs.plan(shallow=("svd", 7))}])
    plan["recipe"][1]["layers"].append({"name": "deep", "method": None, "refitted": True})
    result = compress(model, SAMPLES, plan=plan, **QUICK).model
    whole = compress(model, SAMPLES, plan=graphs.plan(shallow=("svd", 7)), **QUICK).model
    assert error(result, whole) < 0.05


def test_a_report_replays_and_a_run_resumes(tmp_path):
    result, report = shallower()
    assert error(compress(encoder(), SAMPLES, plan=report.to_dict(), **QUICK).model, result) < 1e-3
    run = {"target": "macs=1.4", "workdir": tmp_path / "state", **QUICK}
    compress(encoder(), SAMPLES, **run)
    for piece in sorted((tmp_path / "state").glob("piece-*"))[::2]:
        piece.unlink()
    assert compress(encoder(), SAMPLES, resume=True, **run).model == result


@pytest.mark.parametrize(
    ("blocks", "message"),
    [(["up1"], "the model has 'down0', 'down1', 'down2'"), ("down1", "it takes a list")],
)
def test_a_plan_with_a_wrong_block_is_refused(blocks, message):
    with pytest.raises(InputError, match=message):
        compress(encoder(), SAMPLES, plan={"recipe": [{"step": "drop", "blocks": blocks}]})


def test_the_result_is_fine_tuned_and_compressed_again():
    model = encoder(idle=1)
    rough = compress(model, SAMPLES, plan=dropping("down1"), fit="weights", **QUICK).model
    tuned, _ = onnx_musco.finetune(rough, model, SAMPLES, epochs=3, task="other")
    assert error(tuned, model) < 0.95 * error(rough, model)
    again, report = compress(tuned, SAMPLES, plan=dropping("down2"), **QUICK)
    assert graphs.operators(again).count("Relu") == 1 and report.goal_met


def test_a_block_of_chains_goes_with_its_records():
    chained = compress(encoder(), SAMPLES, plan=graphs.plan(up1=("svd", 4)), **QUICK).model
    result, report = compress(chained, SAMPLES, plan=dropping("down1"), **QUICK)
    assert "up1" not in result.metadata_props[0].value and not graphs.ranks(report)


def test_a_dropped_model_is_quantized():
    result = compress(small_cnn(), images(40), plan=dropping("conv2"), epochs=0).model
    quantized = compress(small_cnn(), images(40), plan=dropping("conv2"), quantize="int8", epochs=0)
    assert graphs.output_error(quantized.model, result, {"x": images(9, seed=2)}) < 0.05


def test_tokens_are_merged_after_a_drop():
    model, x = vision_transformer(), images(10, size=16)
    plan = dropping(
        "block0_out", "block1_down", then=[{"step": "merge_tokens", "merged_tokens": 8}]
    )
    result, report = compress(model, x, plan=plan, epochs=0)
    assert report.merged_tokens == 8 and graphs.operators(result).count("Softmax") == 2
    assert sum(e.macs[1] for e in report.layers if e.reason == DROPPED) == 0
