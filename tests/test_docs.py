"""The manual's commands, run as they are written."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main

from onnx_musco.cli.app import app
from onnx_musco.cli.main import main
from tests.graphs import ROOT


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The example, with fewer samples."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    for path in (tmp_path / "models").glob("*.npz"):
        with np.load(path) as stored:
            np.savez(path, **{name: array[:160] for name, array in stored.items()})
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_guides_commands_run(clone):
    for line in "".join(blocks("docs/guide.md", "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line)
        if words[0] == "cp":
            shutil.copy(*words[1:])
        else:
            assert main(words[3:]) == 0, line
    assert all(Path(name).exists() for name in ("tuned.onnx", "report.html", "report.json"))


def test_the_demo_keeps_its_accuracy(clone, capsys):
    (command,) = re.findall(
        r"-m onnx_musco (.*)", (ROOT / "Makefile").read_text().replace("\\\n", "")
    )
    Path("build").mkdir()
    assert main([*shlex.split(command), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["after"]["score"]["value"]["value"] > 88


def test_the_api_example_runs(clone):
    exec(*blocks("docs/api.md", "python"))
    assert Path("small.onnx").exists()


def test_every_option_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    commands = typer.main.get_command(app).commands.values()
    options = [
        option.opts for command in commands for option in command.params if option.opts[0][0] == "-"
    ]
    assert [flags for flags in options if not any(flag in manual for flag in flags)] == []


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}

    broken = []
    for page in (ROOT / "README.md", ROOT / "models/README.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []
