"""distilgpt2 with its cache: the time for a token, and the perplexity on other articles."""

import json
import subprocess

import numpy as np

from benchmarks.harness import compress, folder
from benchmarks.jobs import compared, feeds_in, judged_by, program, record
from benchmarks.peers.stock_int8 import dynamic_int8
from benchmarks.sources import need

MAX_DROP = 3


def measure():
    articles = json.loads(need("xquad.en.json").read_text("utf-8"))["data"]
    original, work = need("distilgpt2") / "model.onnx", folder("distilgpt2")
    parts = {"fit": articles[:16], "judge": articles[16:24], "test": articles[24:]}
    for name, part in parts.items():
        texts = [" ".join(each["context"].split()) for one in part for each in one["paragraphs"]]
        (work / f"{name}.txt").write_text("\n".join(texts), "utf-8")

    def generating(name, model=original, *scores):
        tokenizer = original.with_name("tokenizer.json")
        return program("generate.py", model, tokenizer, work / f"{name}.txt", *scores)

    def perplexity(model):
        subprocess.run(generating("test", model, scores := work / "scores.txt"), check=True)
        return np.exp(-np.loadtxt(scores).mean() / 100)

    calls = record(work / "calls", generating("fit")) / "model"
    goal = judged_by(generating("judge", "{model}", "{scores}"), MAX_DROP)
    run = compress("distilgpt2", original, "--data", calls, *goal)
    feed = next(each for each in feeds_in(calls) if each["input_ids"].size == 1)
    return compared(run, original, dynamic_int8(original, work / "int8.onnx"), perplexity, feed)
