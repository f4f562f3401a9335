import itertools
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onnx_musco import compress
from onnx_musco.report import page
from onnx_musco.report.charts import Point, line_chart
from tests.graphs import images, small_cnn

NAME = "</td><script>document.title='ran'</script><img src=x>"


@pytest.fixture(scope="module")
def report():
    model = small_cnn()
    model.graph.node[0].name, model.graph.node[2].name = f"{NAME}0", NAME
    return compress(model, images(60), rate=2, steps=2, method="svd", align=4, epochs=1).report


def test_the_page_needs_nothing_else_and_holds_the_figures(report):
    text = page.render(report)
    assert not re.search(r'<(script|link)|src="(?!data:)|https?:|url\(', text)
    assert f"{report.before.macs / report.after.macs:.2f}× smaller" in text
    assert escape(report.command) in text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_shows_charts_and_names_as_text(report, tmp_path):
    (tmp_path / "report.html").write_text(page.render(report), encoding="utf-8")
    flags = (
        "--headless --disable-gpu --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--dump-dom", (tmp_path / "report.html").as_uri()]
    shown = subprocess.run(
        command, capture_output=True, encoding="utf-8", check=True, timeout=90
    ).stdout
    assert shown.count(escape(NAME, quote=False)) == 2
    assert "<script" not in shown and "<title>onnx-musco" in shown
    assert shown.count('role="img"') == 2
    assert shown.count("<circle") == 3 + sum(
        len(t.curve) for step in report.steps for t in step.training
    )


def test_the_chart_marks_the_result_and_draws_the_limit(report):
    text = page.render(replace(report, max_drop=report.after.score.drop.value))
    (marked,) = re.findall(r'<circle cx="[\d.]+" cy="([\d.]+)" class="marked"', text)
    assert re.findall(r'class="limit" d="M\d+ ([\d.]+)H', text) == [marked]
    assert 'class="limit"' not in page.render(report)


@given(st.lists(st.tuples(*[st.sampled_from([1, 1.01, 1.5, 2])] * 2), min_size=1, max_size=9))
def test_labels_of_crowded_points_do_not_overlap(places):
    points = [[Point(x, y, f"{index}, INT8 alone")] for index, (x, y) in enumerate(places)]
    chart = line_chart(points, "x", "y")
    found = re.findall(r'class="label" x="(.+?)" y="(.+?)" text-anchor="(.+?)"', chart)
    assert len(found) == len(places)
    starts = [(float(x) - 91 * (anchor == "end"), float(y)) for x, y, anchor in found]
    for (x, y), (other_x, other_y) in itertools.combinations(starts, 2):
        assert abs(x - other_x) > 85 or abs(y - other_y) > 13


def test_a_classifiers_sample_is_shown_once(report):
    assert page.render(report).count("<img alt=") == len(report.examples) == 3
