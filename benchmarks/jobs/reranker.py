"""A reranker that picks each question's paragraph among the five of its article, on XQuAD."""

import json
from types import SimpleNamespace

import numpy as np
import tokenizers

from benchmarks.harness import compress, folder, headline
from benchmarks.jobs import MINUTES, compared
from benchmarks.peers import stock_int8
from benchmarks.sessions import cores, session, speedups
from benchmarks.sources import need

MAX_DROP = 1.5
BATCH = 32


def measure():
    articles = json.loads(need("xquad.en.json").read_text("utf-8"))["data"]
    original, work = need("reranker") / "model.onnx", folder("reranker")
    parts = {"fit": articles[::2], "judge": articles[1::4], "test": articles[3::4]}
    lists = {name: list(_lists(part)) for name, part in parts.items()}
    for name, keys in (("fit", ("query", "passage")), ("judge", ("query", "passage", "label"))):
        rows = (json.dumps(dict(zip(keys, row))) for each in lists[name] for row in each)
        (work / f"{name}.jsonl").write_text("\n".join(rows), "utf-8")
    data = "--data", work / "fit.jsonl", "--val-data", work / "judge.jsonl"
    run = compress("reranker", original, *data, *headline(MAX_DROP), "--time", f"{MINUTES}m")

    encode = _encoder(original.with_name("tokenizer.json"))
    pairs = [encode(*row[:2]) for each in lists["test"] for row in each]
    relevant = np.array([[row[2] for row in each] for each in lists["test"]], bool)

    def mean_reciprocal_rank(model):
        running = session(model)
        scores = np.reshape([running.run(None, _feed([pair])) for pair in pairs], relevant.shape)
        return 100 * np.mean(1 / (scores >= scores[relevant][:, None]).sum(axis=1))

    # As a server would, batch pairs of like length. These are the middle ones.
    feed = _feed(sorted(pairs, key=lambda pair: pair.size)[(len(pairs) - BATCH) // 2 :][:BATCH])
    peers = list(stock_int8.variants(SimpleNamespace(model=original), work / "int8"))
    peer = peers[np.argmax([1, *speedups(peers, feed, threads=cores(), rounds=2)])]
    return compared(run, original, peer, mean_reciprocal_rank, feed)


def _lists(articles):
    for paragraphs in (article["paragraphs"] for article in articles):
        for own in paragraphs:
            for asked in own["qas"]:
                yield [(asked["question"], p["context"], int(p is own)) for p in paragraphs]


def _encoder(path):
    """It gives a pair's ids, types and mask, cut to the model's 512 tokens."""
    tokenizer = tokenizers.Tokenizer.from_file(str(path))
    compiled = hasattr(tokenizer, "compile") and tokenizer.compile()

    def encode(*texts):
        found = compiled.encode(texts) if compiled else tokenizer.encode(*texts)
        arrays = np.array([found.ids, found.type_ids, found.attention_mask])
        return np.delete(arrays, np.s_[511:-1], axis=1)

    return encode


def _feed(pairs):
    arrays = np.zeros((3, len(pairs), max(pair.shape[1] for pair in pairs)), np.int64)
    for row, pair in enumerate(pairs):
        arrays[:, row, : pair.shape[1]] = pair
    return dict(zip(("input_ids", "token_type_ids", "attention_mask"), arrays))
