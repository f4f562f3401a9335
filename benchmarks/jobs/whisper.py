"""Whisper-tiny's encoder, by the words that change in the transcripts of other speakers."""

import subprocess

import onnx

from benchmarks.harness import compress, folder
from benchmarks.jobs import compared, feeds_in, judged_by, program, record
from benchmarks.peers.stock_int8 import dynamic_int8
from benchmarks.sources import need, need_package

MAX_DROP = 4


def measure():
    need_package("soundfile")
    from benchmarks.programs.score_lines import errors

    train, test = (
        sorted((need("audio_data") / f"librispeech_{name}").rglob("*.flac"))
        for name in ("train-clean-100", "test-other")
    )
    original, work = need("whisper") / "encoder.onnx", folder("whisper")
    for name, clips in {"fit": train[:96], "judge": train[-32:], "test": test}.items():
        (work / f"{name}.list").write_text("\n".join(map(str, clips)))

    def transcribing(name, encoder=original):
        return program("transcribe.py", original.parent, encoder, work / f"{name}.list")

    calls = record(work / "calls", transcribing("fit"), "--max-megabytes", 100) / "encoder"
    (expected := work / "judge.txt").write_bytes(subprocess.check_output(transcribing("judge")))
    scoring = program("score_lines.py", "words", expected, "{scores}")
    goal = judged_by(scoring + transcribing("judge", "{model}"), MAX_DROP)
    run = compress("whisper", original, "--data", calls, *goal)
    transcripts = subprocess.check_output(transcribing("test"), encoding="utf-8")

    def word_errors(model):
        if model == original:
            return 0
        return errors("words", transcripts, transcribing("test", model)).mean()

    outliers = [node.name for node in onnx.load(original).graph.node if "fc2" in node.name]
    peer = dynamic_int8(original, work / "int8.onnx", outliers)
    return compared(run, original, peer, word_errors, next(feeds_in(calls)))
