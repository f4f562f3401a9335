"""Latency targets, against a simulated machine, since no test may depend on a real clock."""

import re

import pytest

from onnx_musco import compress
from onnx_musco.algebra.methods import DECOMPOSITIONS
from onnx_musco.costs.candidates import candidates
from onnx_musco.costs.timer import LayerTimer
from onnx_musco.graph.find import find_layers
from onnx_musco.runtime.providers import Device
from tests import graphs
from tests.graphs import images, small_cnn

pytestmark = pytest.mark.usefixtures("rough_fits")


def faster(cut, **options):
    return compress(
        small_cnn(), images(40), target=f"latency={cut}", align=2, epochs=0, **options
    ).report


@pytest.mark.parametrize("cut", [1.4, 2])
def test_the_plan_is_corrected_until_the_whole_model_meets_the_target(machine, cut):
    report = faster(cut)
    assert report.goal_met
    assert cut <= report.speedup.value <= 1.07 * cut


def test_timings_are_cached_by_setting(machine, tmp_path):
    faster(1.5, method="svd")
    first = machine["timed alone"]
    faster(1.7, method="svd")
    assert machine["timed alone"] == first > 0
    for path in (tmp_path / "cache").iterdir():
        path.write_text("[damaged")
    faster(1.5, method="svd")
    faster(1.5, method="svd", batch=2)
    assert machine["timed alone"] == 3 * first


@pytest.mark.parametrize("rule", [{}, {"rate": 2}])
def test_a_layer_whose_chain_is_not_faster_stays(machine, rule):
    machine["node"] = 2.2e5
    report = faster(1.03, **rule)
    assert graphs.reasons(report)["conv3"].startswith("no chain is faster")


def test_a_target_out_of_reach_names_what_holds_the_time(machine):
    machine["node"] = 1e7
    report = faster(2, reduce="ranks,widths")
    assert not report.goal_met and not report.changed
    assert "out of reach" in report.warnings[0] and "Conv" in report.warnings[0]


def test_a_result_that_measures_slower_is_warned_of(machine):
    machine["node"] = 1e7
    report = compress(small_cnn(), images(40), target="macs=2", epochs=0).report
    assert any("measures slower" in each and "latency=X" in each for each in report.warnings)


@pytest.mark.parametrize("int8_time", [0.5, 1.25])
def test_int8_that_takes_back_part_of_the_gain_is_warned_of(machine, int8_time):
    machine.update(node=0, crowding=1, int8=int8_time)
    report = compress(small_cnn(), images(40), target="macs=2", quantize="int8", epochs=0).report
    assert report.speedup.value > 1
    found = re.findall(r"\(([\d.]+)× its speed\); drop --quantize", " ".join(report.warnings))
    # Quantizing pads the image to four channels, which adds a few MACs.
    expected = [pytest.approx(1 / int8_time, rel=0.05)] if int8_time > 1 else []
    assert [float(ratio) for ratio in found] == expected


def test_slow_int8_alone_is_not_blamed_on_chains(machine):
    machine["int8"] = 2
    report = compress(small_cnn(), images(40), exclude=["*"], quantize="int8").report
    assert any("drop --quantize" in each for each in report.warnings)
    assert not any("latency=X" in each for each in report.warnings)


def test_real_timings_are_made_for_every_choice():
    network = graphs.network(small_cnn())
    layer = next(each for each in find_layers(network) if each.name == "conv3")
    choices = [choice for method in DECOMPOSITIONS for choice in candidates(layer, method, 16)[:1]]
    timer = LayerTimer(network, Device())
    shares = timer.shares(layer, (1, 32, 8, 8), choices)
    assert len(shares) == len(DECOMPOSITIONS) and min(shares) > 0
    assert timer.seconds(layer, (1, 32, 8, 8)) > 0
