"""The speed-up on other input sizes, against the simulated machine."""

import pytest

from onnx_musco import compress
from onnx_musco.report.summary import total_rows
from tests.graphs import normal, parse, planted

SAMPLES = normal(20, 32, 64)


def compressed(length="t", body="y = MatMul(x, w)", **options):
    model = parse(
        f"(float[n,{length},64] x) => (float[n,{length},64] y) {{ {body} }}",
        w=planted(64, 64),
        positions=normal(1, 64, 64),
        zero=[0],
        one=[1],
    )
    return compress(model, SAMPLES, plan=PLAN, epochs=0, task="other", **options).report


PLAN = {"layers": [{"name": "*", "method": "svd", "ranks": [8]}]}


@pytest.mark.parametrize(("node", "is_lost"), [(0, False), (2e4, True)])
def test_a_small_and_a_large_input_are_timed_and_a_lost_gain_is_warned_of(machine, node, is_lost):
    machine.update(node=node, crowding=1)
    report = compressed()
    assert [each.shapes["x"] for each in report.other_shapes] == [[1, 4, 64], [1, 128, 64]]
    for each in report.other_shapes:
        rows = each.shapes["x"][1]
        expected = (rows * 64 * 64 + node) / (2 * (rows * 64 * 8 + node))
        assert each.speedup.value == pytest.approx(expected)
    assert any("gain is lost on an input of 1×4×64" in w for w in report.warnings) == is_lost
    assert "Latency on input 1×128×64" in [row[0] for row in total_rows(report)]


def test_a_size_that_the_original_cannot_run_gives_way_to_a_milder_one(machine):
    body = """n_rows = Shape<start=1, end=2>(x) p = Slice(positions, zero, n_rows, one)
        a = Add(x, p) y = MatMul(a, w)"""
    assert compressed(body=body).other_shapes[-1].shapes == {"x": [1, 64, 64]}


@pytest.mark.parametrize("fixed", [{"length": 32}, {"input_shape": {"x": (1, 32, 64)}}])
def test_a_size_that_is_fixed_or_given_is_the_only_one_timed(machine, fixed):
    report = compressed(**fixed)
    assert report.changed and not report.other_shapes


def test_a_given_size_is_timed_though_the_samples_have_another(machine):
    report = compressed(input_shape={"x": (1, 128, 64)})
    assert report.timed_shapes == {"x": [1, 128, 64]}
