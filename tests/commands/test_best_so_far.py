"""A run that is stopped leaves its best model, at a path that it names."""

import errno
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import onnx
import pytest

from onnx_musco import MuscoError, compress
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.cli.main import main
from tests import graphs
from tests.graphs import images, small_cnn

GOAL = "--max-drop 20 --task other --quantize int8"
RUN = f"compress model.onnx --data data.npy {GOAL} --method svd --epochs 0"
FRESH = {"x": images(40, seed=9)}
TERMINATED_IN_THE_FIRST_FIT = """
import os, signal, sys
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.cli.main import main
from onnx_musco.runtime import timing
timing._MAX_ROUNDS = 8
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
Factorizer.apply = lambda *_: os.kill(os.getpid(), getattr(signal, sys.argv[1]))
sys.exit(main(sys.argv[2:]))
"""


def fail_in_fit(monkeypatch, fault, after=0):
    apply, allowed = Factorizer.apply, iter(range(after))

    def failing(*given):
        if next(allowed, None) is None:
            raise fault
        return apply(*given)

    monkeypatch.setattr(Factorizer, "apply", failing)


def named_path(message):
    (path,) = re.findall(r"best model so far is kept at (\S+)", message)
    return Path(path)


def left_behind():
    return sorted({path.name for path in Path().iterdir()} - {"model.onnx", "data.npy"})


@pytest.mark.parametrize(
    ("fault", "status"),
    [(KeyboardInterrupt(), 130), (OSError(errno.EIO, "I/O error"), 1), (MemoryError(), 1)],
)
def test_a_stopped_run_leaves_its_best_model(files, monkeypatch, capsys, fault, status):
    fail_in_fit(monkeypatch, fault)
    assert main(RUN.split()) == status
    path = named_path(capsys.readouterr().err)
    assert left_behind() == [path.name]
    assert "QuantizeLinear" in graphs.operators(onnx.load(path))
    assert 0 < graphs.output_error(path, "model.onnx", FRESH) < 0.2


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="Windows has no such signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_so_does_one_that_is_killed(files, name):
    command = [sys.executable, "-c", TERMINATED_IN_THE_FIRST_FIT, name, *RUN.split()]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    path = named_path(ended.stderr) if name != "SIGKILL" else Path("model.musco.best-1.onnx")
    assert ended.returncode and left_behind() == [path.name]
    assert 0 < graphs.output_error(path, "model.onnx", FRESH) < 0.2


def test_a_better_model_takes_its_place_and_no_earlier_file_is_touched(files, monkeypatch, capsys):
    earlier = [Path(f"model.musco{kind}.onnx") for kind in ("", ".best-1", ".best-2")]
    for path in earlier:
        path.write_text("an earlier run's")
    flags = "--rate 1.5 --steps 3 --method svd --align 1 --epochs 0"
    with monkeypatch.context() as patch:
        fail_in_fit(patch, KeyboardInterrupt(), after=2)
        assert main(f"compress model.onnx --data data.npy {flags}".split()) == 130
    path = named_path(capsys.readouterr().err)
    assert left_behind() == sorted(each.name for each in (path, *earlier))
    assert all(each.read_text() == "an earlier run's" for each in earlier)
    options = {"rate": 1.5, "method": "svd", "align": 1, "epochs": 0}
    two_rounds = compress("model.onnx", "data.npy", steps=2, **options)
    assert onnx.load(path) == two_rounds.model


def test_a_model_beyond_the_limit_is_not_kept(files, monkeypatch, capsys):
    fail_in_fit(monkeypatch, KeyboardInterrupt())
    assert main(RUN.replace("20", "0.001").split()) == 130
    assert not left_behind() and "best model" not in capsys.readouterr().err


def test_a_run_that_ends_well_leaves_only_its_result(files):
    assert main(RUN.split()) == 0
    assert left_behind() == ["model.musco.onnx"]


def test_without_an_output_the_error_names_a_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    compress(small_cnn(), images(40), reduce="none", quantize="int8")
    assert not list(scratch.iterdir())
    fail_in_fit(monkeypatch, MuscoError("failed"))
    with pytest.raises(MuscoError) as raised:
        compress(small_cnn(), images(40), max_drop=20, task="other", quantize="int8", method="svd")
    path = named_path(*raised.value.__notes__)
    assert 0 < graphs.output_error(path, small_cnn(), FRESH) < 0.2
