import numpy as np
import onnx
import pytest

import onnx_musco
from onnx_musco import InputError, compress
from tests import graphs
from tests.graphs import images, small_cnn

FRESH = {"x": images(64, seed=9)}
PAPER = [
    (1.4, 64, 64, 25, 25),
    (1.4, 128, 128, 51, 51),
    (1.4, 256, 256, 103, 103),
    (1.77, 64, 64, 16, 16),
    (1.77, 64, 128, 17, 27),
    (1.77, 128, 128, 34, 34),
    (1.77, 128, 256, 36, 57),
    (1.77, 256, 256, 69, 69),
    (1.77, 256, 512, 73, 116),
    (1.77, 512, 512, 139, 139),
]


@pytest.mark.parametrize(("rate", "inputs", "outputs", "inner", "outer"), PAPER)
def test_three_fixed_steps_give_the_papers_ranks_in_three_nodes(
    rate, inputs, outputs, inner, outer
):
    model = graphs.convolution(graphs.weight(outputs, inputs, 3, 3), size=4, pads=[1] * 4)
    result, report = compress(model, ranks="fixed", rate=rate, steps=3, method="tucker2", align=1)
    assert graphs.ranks(report) == {"conv": ("tucker2", inner, outer)}
    assert graphs.operators(result) == ["Conv"] * 3
    assert len(report.steps) == 3


def test_evbmf_steps_end_when_the_ranks_settle():
    outer, inner = (np.linalg.qr(graphs.normal(64, rank))[0] for rank in (24, 22))
    core = np.einsum("oa,abhw,ib->oihw", outer, graphs.normal(24, 22, 3, 3), inner)
    model = graphs.convolution(core + 0.01 * graphs.normal(64, 64, 3, 3))
    _, report = compress(model, ranks="evbmf", weaken=1, steps=9, align=1)
    assert graphs.ranks(report) == {"conv": ("tucker2", 22, 24)}
    assert report.stop == "the ranks stopped changing"


@pytest.mark.parametrize("method", ["auto", "tucker2", "cp3", "cp4", "spatial", "svd"])
@pytest.mark.parametrize(("measure", "field"), [("macs", "macs"), ("params", "parameters")])
def test_targets_are_met_and_barely_overshot(method, measure, field, rough_fits):
    result, report = compress(
        small_cnn(), images(60), target=f"{measure}=2.5", method=method, align=1, epochs=0
    )
    # One rank of an SVD is 3.5% of what is left.
    assert 2.5 <= getattr(report.before, field) / getattr(report.after, field) <= 2.5 * 1.04
    assert report.after.parameters == graphs.parameters(result)
    assert report.goal_met and report.stop == "the target is met"


def test_macs_are_counted_as_by_hand(rough_fits):
    report = compress(small_cnn(), plan=graphs.plan(conv3=("cp3", 16)), fit="weights").report
    rest = 64 * 9 * (3 * 32 + 2 * 32 * 32) + 48 * 10
    assert report.before.macs == rest + 16 * 9 * 32 * 48
    assert report.after.macs == rest + 64 * 32 * 16 + 16 * 9 * 16 + 16 * 16 * 48


def test_the_budget_goes_where_it_matters_and_beats_a_uniform_rate():
    model = graphs.parse(
        "(float[n,64] x) => (float[n,64] y) { [loud] a = MatMul(x, u)\n[quiet] b = MatMul(x, "
        "v)\nc = Mul(b, s)\nd = Tanh(c)\ny = Add(a, d) }",
        u=graphs.weight(64, 64),
        v=graphs.weight(64, 64, seed=1),
        s=np.float32(0.01),
    )
    data = {"x": graphs.normal(500, 64)}
    auto, report = compress(model, data, target="macs=1.8", align=1, epochs=0)
    uniform, _ = compress(model, data, rate=1.8, align=1, epochs=0)
    assert list(graphs.ranks(report)) == ["quiet"]
    assert graphs.output_error(auto, model, data) < 0.1 * graphs.output_error(uniform, model, data)


def test_auto_steps_come_down_to_the_target_by_equal_factors(rough_fits):
    _, report = compress(small_cnn(), images(60), target="macs=3.375", steps=3, align=1, epochs=0)
    np.testing.assert_allclose(
        [step.macs_cut for step in report.steps], [1.5, 2.25, 3.375], rtol=0.04
    )


def test_layer_groups_fine_tune_after_each_part():
    _, report = compress(
        small_cnn(),
        images(40),
        rate=2,
        steps=2,
        layer_groups=3,
        method="tucker2",
        align=8,
        exclude="fc",
        epochs=1,
    )
    assert [len(step.training) for step in report.steps] == [3, 3]


def test_compressing_a_compressed_model_goes_on_from_its_chains(rough_fits):
    once, first = compress(
        small_cnn(), images(60), target="macs=2", method="cp3", align=4, exclude="fc", epochs=0
    )
    twice, second = compress(
        once, images(60), target="macs=1.5", align=4, include=list(graphs.ranks(first)), epochs=0
    )
    assert graphs.operators(twice) == graphs.operators(once)
    assert second.before.macs == first.after.macs >= 1.5 * second.after.macs


def test_patterns_choose_layers_by_node_or_weight_and_others_keep_their_weights():
    model = small_cnn()
    result, report = compress(
        model, images(40), rate=2, method="svd", align=1, include=["conv*", "w0"], exclude="w2"
    )
    assert set(graphs.ranks(report)) == {"stem", "conv1", "conv3"}
    assert graphs.reasons(report) == {"conv2": "excluded", "fc": "not included"}
    kept = {tensor.name: tensor for tensor in result.graph.initializer}
    assert all(
        kept[t.name] == t for t in model.graph.initializer if t.name in ("w2", "b2", "w4", "b4")
    )


def test_the_first_layer_is_left_alone_and_ranks_are_aligned(rough_fits):
    report = compress(small_cnn(), images(40), target="macs=2", epochs=0).report
    assert "first layer" in graphs.reasons(report)["stem"]
    assert {rank % 16 for _, *ranks in graphs.ranks(report).values() for rank in ranks} == {0}


@pytest.mark.parametrize("options", [{"epochs": 1}, {"epochs": 0, "quantize": "int8"}])
def test_a_first_layer_with_a_large_kernel_shares_the_budget(options, rough_fits):
    model = graphs.parse(
        """(float[n,3,16,16] x) => (float[n,8,8,8] y) {
            [stem] a = Conv<strides=[2,2], pads=[3,3,3,3]>(x, w) b = Relu(a) [last] y = Conv(b, v)
        }""",
        w=graphs.planted(64, 3, 7, 7, rank=12),
        v=graphs.weight(8, 64, 1, 1),
    )
    samples, goal = images(80, size=16), {"target": "macs=2.2"} | options
    result, report = compress(model, samples, **goal)
    assert graphs.ranks(report) == {"stem": ("svd", 16)}
    assert graphs.output_error(result, model, {"x": images(8, seed=9, size=16)}) < 0.05
    by_rule = compress(model, samples, rate=2, epochs=0).report
    assert "first layer" in graphs.reasons(by_rule)["stem"]


def test_runs_repeat_and_a_report_replays_its_ranks(rough_fits):
    first, second = (
        compress(small_cnn(), images(40), target="macs=2", align=4, epochs=1) for _ in range(2)
    )
    assert first.model.SerializeToString() == second.model.SerializeToString()
    replayed = compress(small_cnn(), images(40), plan=first.report.to_dict(), epochs=1)
    assert graphs.ranks(replayed.report) == graphs.ranks(first.report)
    assert replayed.model.SerializeToString() == first.model.SerializeToString()


def headless():
    model = small_cnn()
    del model.graph.node[-1]
    model.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("k", 1, ["n", 48]))
    return model


def test_max_drop_finds_a_cut_near_the_limit_and_a_looser_limit_cuts_more():
    tight, loose = (
        compress(headless(), images(150), method="tucker2", max_drop=drop, align=1, epochs=0).report
        for drop in (24, 36)
    )
    for report, drop in ((tight, 24), (loose, 36)):
        assert report.after.score.metric == "closeness"
        # The last of three trials aims at 0.8 of the limit or more, and may fall a little short.
        assert 0.7 * drop < report.promise.at_most <= drop
        assert report.after.score.drop.value < report.promise.at_most
    assert loose.after.macs < 0.9 * tight.after.macs


def test_a_target_that_breaks_max_drop_gives_the_best_within_it():
    report = compress(
        headless(), images(150), target="macs=8", max_drop=24, method="tucker2", align=2, epochs=0
    ).report
    assert report.changed and not report.goal_met
    assert report.after.score.drop.value <= 24


def test_the_papers_rules_keep_the_last_step_within_max_drop():
    report = compress(
        headless(), images(150), rate=1.5, method="tucker2", max_drop=33, align=1, epochs=0
    ).report
    assert report.steps[-1].score.drop.high > 33 >= report.promise.at_most
    assert report.after.score == report.steps[-2].score


def test_a_set_too_small_to_judge_the_limit_is_warned_of(rough_fits):
    report = compress(
        small_cnn(), images(100), max_drop=1, rate=1.2, steps=1, align=1, epochs=0
    ).report
    assert any("too few to vouch" in warning for warning in report.warnings)


def test_samples_that_were_fitted_on_are_never_scored(rough_fits):
    data = images(100)
    report = compress(small_cnn(), data, val_data=data, rate=2, fit="weights", epochs=0).report
    assert report.after.score.samples == 20


def test_the_users_metric_decides_max_drop():
    def metric(model):
        return -100 * graphs.output_error(model, small_cnn(), FRESH)

    result, report = compress(
        small_cnn(), images(100), metric=metric, max_drop=6, method="tucker2", align=1, epochs=0
    )
    assert report.after.score.metric == "custom"
    assert report.after.score.drop.value == pytest.approx(-metric(result), abs=1e-3)
    assert 3 < -metric(result) <= 6


def test_without_data_images_are_generated_and_the_default_limit_holds():
    report = compress(small_cnn(), align=4).report
    assert report.changed
    assert "generated images" in report.fitted_on
    assert report.after.score.output_error <= 0.18
    assert any("--data does much better" in warning for warning in report.warnings)


def test_without_data_other_inputs_are_fitted_gently_or_not_at_all():
    def plain(weight):
        return compress(
            graphs.parse("(float[n,96] x) => (float[n,96] y) { y = MatMul(x, w) }", w=weight)
        ).report

    assert plain(graphs.planted(96, 96)).goal_met
    assert not plain(graphs.weight(96, 96)).changed


def test_a_ruined_result_is_called_so(rough_fits):
    model = graphs.convolution(graphs.weight(32, 32, 3, 3))
    report = compress(model, graphs.normal(20, 32, 6, 6), target="macs=8", align=1, epochs=0).report
    assert any("far from the original" in warning for warning in report.warnings)


def test_a_target_out_of_reach_says_what_is_reachable(rough_fits):
    report = compress(small_cnn(), images(60), target="macs=50", epochs=0).report
    assert "out of reach: the smallest chains give macs=" in report.warnings[0]
    assert not report.goal_met


def test_int8_stacks_on_the_chains(rough_fits):
    plain = compress(small_cnn(), images(100), target="macs=1.5", epochs=0)
    result, report = compress(
        small_cnn(), images(100), target="macs=1.5", quantize="int8", epochs=0
    )
    assert "QuantizeLinear" in graphs.operators(result)
    assert graphs.ranks(report) == graphs.ranks(plain.report)
    assert report.after.file_bytes < 0.6 * plain.report.after.file_bytes
    assert 0 < graphs.output_error(result, plain.model, FRESH) < 0.08
    assert report.after.score.output_error != plain.report.after.score.output_error
    assert result.opset_import == small_cnn().opset_import


def test_progress_is_reported_and_nothing_is_printed(capfd, rough_fits):
    seen = {}
    compress(
        small_cnn(),
        images(40),
        rate=2,
        epochs=1,
        progress=lambda task, *state: seen.update({task: state}),
    )
    assert {"Adding samples", "Fitting layers", "Fine-tuning", "Scoring"} <= seen.keys()
    assert all(done == total for done, total in seen.values())
    assert capfd.readouterr() == ("", "")


def test_unknown_options_are_refused_and_the_public_names_are_few():
    with pytest.raises(InputError, match="unknown option 'taget'"):
        compress(small_cnn(), taget="macs=2")
    assert set(onnx_musco.__all__) == {
        "InputError",
        "MuscoError",
        "Report",
        "Result",
        "bench",
        "compress",
        "evaluate",
        "finetune",
        "inspect",
    }
