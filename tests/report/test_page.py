import os
import re
import shutil
import subprocess
from html import escape

import pytest

from onnx_musco import compress
from onnx_musco.report import page
from tests.graphs import images, small_cnn

NAME = "</td><script>document.title='ran'</script><img src=x>"


@pytest.fixture(scope="module")
def report():
    model = small_cnn()
    model.graph.node[0].name, model.graph.node[2].name = f"{NAME}0", NAME
    return compress(model, images(60), rate=2, steps=2, align=4, epochs=1).report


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
