import errno
import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from onnx_musco import InputError, checkpoint, compress
from onnx_musco.cli.main import main
from onnx_musco.train.trainer import Trainer
from tests.graphs import convolution, images, normal, planted, small_cnn

GOAL = "--target macs=2 --steps 2 --method svd --align 8 --epochs 7"
RUN = f"compress model.onnx --data data.npy {GOAL}".split()
RESUMABLE = [*RUN, "--workdir", "state"]
KILLED_AT_A_STEP = """
import os, signal, sys
from onnx_musco.cli.main import main
from onnx_musco.train.trainer import Trainer
from onnx_musco.runtime import timing
timing._MAX_ROUNDS = 8
check, calls = Trainer._check, []
def dying(*arguments):
    calls.append(1)
    return check(*arguments) if len(calls) < 4 else os.kill(os.getpid(), signal.SIGKILL)
Trainer._check = dying
main(sys.argv[1:])
"""


@functools.cache
def unbroken_model():
    assert main([*RUN, "-o", "unbroken.onnx"]) == 0
    return Path("unbroken.onnx").read_bytes()


def resumed_model():
    assert not Path("model.musco.onnx").exists()
    assert main([*RESUMABLE, "--resume"]) == 0
    return Path("model.musco.onnx").read_bytes()


@pytest.mark.parametrize(
    ("fault", "status", "saves"),
    [
        (KeyboardInterrupt(), 130, 3),
        (OSError(errno.ENOSPC, "No space left"), 1, 9),
        (KeyboardInterrupt(), 130, 12),
    ],
)
def test_a_run_that_breaks_while_saving_resumes(files, monkeypatch, capsys, fault, status, saves):
    savez, left = checkpoint.np.savez, iter(range(saves))

    def failing(file, *arrays, **named):
        if next(left, None) is None:
            file.write(b"half")
            raise fault
        savez(file, *arrays, **named)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.np, "savez", failing)
        assert main(RESUMABLE) == status
    assert "--resume" in capsys.readouterr().err
    assert resumed_model() == unbroken_model()


def test_a_killed_run_resumes_without_redoing_its_training(files, monkeypatch):
    assert (
        subprocess.run([sys.executable, "-c", KILLED_AT_A_STEP, *RESUMABLE], check=False).returncode
        == -9
    )
    starts, begun = [], Trainer._begun
    monkeypatch.setattr(Trainer, "_begun", lambda *arguments: starts.append(1) or begun(*arguments))
    unbroken_model.cache_clear()  # Its starts show that the count works.
    assert resumed_model() == unbroken_model()
    assert len(starts) == 2, "only the unbroken run's two steps should have begun afresh"


def test_another_runs_checkpoint_is_refused(tmp_path, rough_fits):
    run = {
        "model": small_cnn(),
        "data": images(20),
        "rate": 2,
        "epochs": 0,
        "workdir": tmp_path / "state",
    }
    compress(**run)
    for change in (
        {"model": small_cnn(batch=1, size=8)},
        {"data": images(20, seed=1)},
        {"rate": 3},
    ):
        with pytest.raises(InputError, match=f"another {next(iter(change))}"):
            compress(**{**run, **change}, resume=True)
    with pytest.raises(InputError, match="add --resume"):
        compress(**run)
    manifest = tmp_path / "state" / "checkpoint.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 4}))
    with pytest.raises(InputError, match="upgrade"):
        compress(**run, resume=True)


@pytest.mark.parametrize(
    "edit", [*({"format_version": v} for v in (float("nan"), 0, 2.5, "3")), {"run": {"data": 1}}]
)
def test_a_manifest_that_does_not_say_whose_it_is_or_its_version_is_refused(tmp_path, edit):
    identity = {"model": "a", "data": 1}
    stored = {"format_version": 3, "run": identity} | edit
    (tmp_path / "checkpoint.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match="is damaged"):
        checkpoint.Checkpoint.open(tmp_path, identity, resume=True)


def test_another_goal_reuses_the_survey_and_gives_what_a_fresh_run_does(tmp_path, rough_fits):
    def run(target, **options):
        activities = set()
        model, _ = compress(
            small_cnn(),
            images(60),
            target=target,
            epochs=0,
            progress=lambda activity, *_: activities.add(activity),
            **options,
        )
        return model.SerializeToString(), "Surveying the layers" in activities

    assert run("macs=1.5", workdir=tmp_path / "state")[1]
    (second, surveyed), (fresh, _) = run("macs=2", workdir=tmp_path / "state"), run("macs=2")
    assert second == fresh and not surveyed


def test_a_stored_plan_with_a_choice_that_is_not_offered_is_made_again(tmp_path, rough_fits):
    run = {"target": "macs=2", "epochs": 0, "workdir": tmp_path / "state"}
    unbroken = compress(small_cnn(), images(40), **run).model
    stored = checkpoint.Checkpoint(tmp_path / "state")
    gone = {"factorize/conv1": '{"method": "cp3", "ranks": [7]}'}
    stored.save("rung/0", checkpoint.Saved(stored.load("rung/0").facts | gone))
    assert compress(small_cnn(), images(40), resume=True, **run).model == unbroken


def test_corrected_masks_do_not_resume_with_the_old_scores(tmp_path, rough_fits):
    model, masks = convolution(planted(8, 8, 3, 3), pads=[1] * 4), np.arange(720).reshape(20, 6, 6)
    x = normal(20, 8, 6, 6)
    run = {"task": "tag", "rate": 2, "epochs": 0, "workdir": tmp_path / "state"}

    def score(labels, **more):
        return compress(model, {"x": x, "labels": labels}, **run | more).report.after.score.value

    first, resumed = score(masks % 8), score(masks % 7, resume=True)
    assert first != resumed == score(masks % 7, workdir=None)
