import itertools
from collections import Counter

import numpy as np
import pytest

from onnx_musco import compress
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.setup import set_up
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.runtime.session import Session
from onnx_musco.train import problem as problems
from onnx_musco.train.lessons import Lessons
from onnx_musco.train.problem import Problem
from tests import graphs
from tests.data.samples import write
from tests.data.test_text import tokenizer

UNSEEN = 7
WORDS = ["[UNK]", "[CLS]", "[SEP]", "[PAD]", "a", "good", "bad", "unseen", "film"]


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    """A reference with texts of four lengths, and a student with a sixth of its MACs."""
    folder, generator = tmp_path_factory.mktemp("texts"), np.random.default_rng(0)
    write(folder / "tokenizer.json", tokenizer(WORDS))
    model = graphs.parse(
        """(int64[n,t] attention_mask, int64[n,t] input_ids) => (float[n,t,48] y) {
            a = Gather(words, input_ids)
            y = MatMul(a, w)
        }""",
        words=graphs.normal(len(WORDS), 48),
        w=graphs.weight(48, 48),
    )
    path = write(folder / "model.onnx", model)
    lines = (
        " ".join(generator.choice(["a", "good", "bad", "film"], 6 + i % 4)) for i in range(200)
    )
    data, options = write(folder / "texts.txt", "\n".join(lines)), Options(task="other")
    reference = set_up(
        LoadedModel.open(path, options), Arguments("", data), options, folder
    ).reference
    student = compress(model, rate=6, align=1, fit="weights", task="other").model
    return reference, graphs.network(student)


def taken(lessons, start, count):
    return list(itertools.islice(lessons.starting_at(start), count))


def ids(lessons):
    return [batch.feed["input_ids"] for lesson in lessons for batch in lesson.batches]


def test_a_run_that_resumes_gets_the_same_lessons(texts):
    unbroken, resumed = (Lessons(texts[0], Problem(*texts, 0)) for _ in range(2))
    for got, wanted in zip(ids(taken(resumed, 90, 30)), ids(taken(unbroken, 0, 120)[90:])):
        np.testing.assert_array_equal(got, wanted)


def test_texts_come_plain_at_first_and_then_mixed_with_words_that_they_lack(texts):
    lessons = taken(Lessons(texts[0], Problem(*texts, 0)), 0, 120)
    plain = ids(each for each in lessons if each.variation == 1)
    mixed = ids(each for each in lessons if each.variation > 1)
    assert plain and not any(UNSEEN in each for each in plain)
    assert sum(UNSEEN in each for each in mixed) > len(mixed) / 2
    assert all((each[:, 0] == 1).all() and (each[:, -1] == 2).all() for each in mixed)


@pytest.mark.parametrize(("room", "share"), [(2**30, 0.25), (0, 1)])
def test_the_original_answers_once_for_a_lesson_that_is_repeated(texts, monkeypatch, room, share):
    monkeypatch.setattr(problems, "CACHE_BYTES", room)
    problem, runs = Problem(*texts, 0), Counter()
    lessons, run = Lessons(texts[0], problem), Session.run
    monkeypatch.setattr(Session, "run", lambda *given: runs.update("r") or run(*given))
    weights = texts[0].network.weights
    for lesson in taken(lessons, 0, 160):
        for batch in lesson.batches:
            runs.update("b")
            wanted = weights["words"][batch.feed["input_ids"]] @ weights["w"]
            got = problem.feed(batch, lesson.variation)["distil/view/0"]
            np.testing.assert_allclose(got.ravel(), wanted.ravel(), atol=1e-4)
    assert runs["r"] / runs["b"] == pytest.approx(share, abs=0.03)
