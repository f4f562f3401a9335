import csv
import io
import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco import InputError, bench
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.labelling import with_labels
from onnx_musco.data.text import corpus
from onnx_musco.data.text.answers import corpus_answers
from onnx_musco.events import listening
from onnx_musco.inputs.split import split_samples
from tests import graphs
from tests.data.samples import fresh_folder, opened, write

WORDS = ["[UNK]", "[CLS]", "[SEP]", "[PAD]", "a", "good", "bad", "film", "##s", "paris"]
POSITIONS = 9


def tokenizer(words=WORDS):
    def special(name, kind=0):
        return {"SpecialToken": {"id": name, "type_id": kind}}

    first = [special("[CLS]"), {"Sequence": {"id": "A", "type_id": 0}}, special("[SEP]")]
    second = [{"Sequence": {"id": "B", "type_id": 1}}, special("[SEP]", 1)]
    padding = {"strategy": {"Fixed": 32}, "direction": "Right", "pad_to_multiple_of": None}
    return {
        "version": "1.0",
        "padding": padding | {"pad_id": 3, "pad_type_id": 0, "pad_token": "[PAD]"},
        "added_tokens": [],
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "post_processor": {
            "type": "TemplateProcessing",
            "single": first,
            "pair": first + second,
            "special_tokens": {
                name: {"id": name, "ids": [words.index(name)], "tokens": [name]}
                for name in ("[CLS]", "[SEP]")
            },
        },
        "model": {
            "type": "WordPiece",
            "unk_token": "[UNK]",
            "continuing_subword_prefix": "##",
            "max_input_chars_per_word": 100,
            "vocab": {word: index for index, word in enumerate(words)},
        },
    }


@pytest.fixture
def texts(tmp_path):
    """Opens a file for a model of three classes, which takes up to `POSITIONS` tokens."""
    write(tmp_path / "tokenizer.json", tokenizer())
    write(tmp_path / "config.json", {"id2label": {"0": "O", "1": "B-LOC", "2": "Fine"}})

    def read(name, content, shape="n,t", **options):
        model = graphs.parse(
            f"""(int64[{shape}] input_ids, int32[{shape}] attention_mask,
                 int64[{shape}] token_type_ids, int64[{shape}] position_ids) => (float[n,3] y) {{
                a = Gather(words, input_ids)
                b = Gather(places, position_ids)
                c = Add(a, b)
                d = ReduceMean<axes=[1], keepdims=0>(c)
                y = Softmax(d)
            }}""",
            words=graphs.normal(len(WORDS), 3),
            places=graphs.normal(POSITIONS, 3),
        )
        model_path = write(tmp_path / "onnx/model.onnx", model)
        return opened(model_path, write(tmp_path / name, content), **options)

    return read


def rows(dataset, name="input_ids"):
    return [dataset.sample(i)[name].tolist() for i in range(len(dataset))]


def pair_scores(apart):
    return [apart.truth_of(member)[0][1] for member in range(0, len(apart), 2)]


def test_texts_are_not_padded_but_batched_by_length(texts):
    data = texts("a.txt", "a film\n\ngood films\nbad film\n")
    assert rows(data) == [[[1, 4, 7, 2]], [[1, 5, 7, 8, 2]], [[1, 6, 7, 2]]]
    assert [batch.members for batch in data.batches(8)] == [(0, 2), (1,)]
    assert data.source.shown(1).name == "good films"
    assert data.source.shown(1).tokens == ["[CLS]", "good", "film", "##s", "[SEP]"]


def test_fixed_sizes_are_padded_cut_and_filled_up(texts):
    data = texts("a.tsv", "text\tlabel\ngood\t1\na a a a a\tfine\nbad\t0\n", shape="2,5")
    assert rows(data) == [[[1, 5, 2, 3, 3], [1, 4, 4, 4, 2]], [[1, 6, 2, 3, 3]] * 2]
    assert rows(data, "attention_mask")[0] == [[1, 1, 1, 0, 0], [1] * 5]
    assert rows(data, "position_ids")[0] == [[0, 1, 2, 3, 4]] * 2
    assert (data.labels.tolist(), data.count()) == ([[1, 2], [0, -1]], 3)


def test_long_texts_are_cut_to_what_the_model_runs_on(texts):
    data = texts("a.txt", "a " * 40 + "\ngood\n")
    assert rows(data)[0] == [[1, *[4] * (POSITIONS - 2), 2]]
    assert f"cut to {POSITIONS} tokens" in data.description


def test_pairs_come_joined_and_apart(texts):
    data = texts("a.csv", "sentence1,sentence2,label\ngood,bad film,4.5\na,film,\nbad,a,7\n")
    assert rows(data)[0] == [[1, 5, 2, 6, 7, 2]]
    assert rows(data, "token_type_ids")[0] == [[0, 0, 0, 1, 1, 1]]
    assert data.labels is None and data.apart.stackable
    assert [data.apart.source.shown(i).name for i in range(4)] == ["good", "bad film", "a", "film"]
    np.testing.assert_array_equal(pair_scores(data.apart), [4.5, np.nan, 7])


def distinct_pairs(count):
    words = map(" ".join, itertools.product(("a", "film", "good", "bad"), repeat=3))
    return "".join(f"{next(words)}\t{next(words)}\n" for _ in range(count))


def test_a_pair_is_left_out_of_the_fit_if_either_of_its_texts_is_scored(texts):
    data = texts("a.tsv", distinct_pairs(25)).apart
    scored = texts("b.tsv", "paris a film\ta a good\nparis a bad\ta film film\n").apart
    fitted, held_out, _ = split_samples(data, [scored], 1)
    assert set(range(50)) - {*fitted.indices, *held_out.indices} == {2, 3, 4, 5}


def test_shuffling_and_holding_out_keep_pairs_together(texts):
    apart = texts("a.tsv", distinct_pairs(25)).apart
    parts = [part.indices.reshape(-1, 2) for part in split_samples(apart, [], 1)[:2]]
    assert [len(part) for part in parts] == [20, 5]
    firsts, seconds = np.concatenate(parts).T
    assert sorted(firsts) == list(range(0, 50, 2)) != list(firsts) and all(seconds == firsts + 1)


def test_labels_may_come_in_a_file_of_their_own(texts, tmp_path):
    data = texts("a.tsv", "a film\tgood film\nbad film\ta a\n")
    numbers = write(tmp_path / "gold.txt", "2\n0\n")
    assert with_labels(data, "classes", numbers).labels.tolist() == [[2], [0]]
    assert pair_scores(with_labels(data.apart, "pairs", numbers)) == [2, 0]
    with pytest.raises(InputError, match="more rows for 2 samples"):
        with_labels(data, "classes", write(numbers, "2\n0\n1\n"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "films NN O\nparis NN B-LOC\n\ngood JJ O\n"),
        ("a.jsonl", '{"tokens": ["films", "paris"], "ner_tags": [0, 1]}\n{"tokens": ["good"]}'),
    ],
)
def test_a_words_tag_goes_to_its_first_token(texts, name, content):
    data = with_labels(texts(name, content), "masks", None)
    assert rows(data) == [[[1, 7, 8, 9, 2]], [[1, 5, 2]]]
    assert data.truth_of(0, (6,))[0].tolist() == [-1, 0, -1, 1, -1, -1]


@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.jsonl"])
def test_only_the_start_of_a_large_file_is_read(texts, name, monkeypatch):
    monkeypatch.setattr(corpus, "MAX_ROWS", 5)
    data = texts(name, b'"a film"\n"good"\n' * 300 + b"\xff\n")
    assert len(data) == 5 and data.description.startswith("the first 5 texts")


def test_the_tokenizer_must_be_there_and_be_the_models(texts, tmp_path):
    other = write(tmp_path / "other.json", tokenizer([*WORDS, "rare"]))
    with pytest.raises(InputError, match="token 10, which the model lacks"):
        texts("a.txt", "a film\na rare\ngood a a\n", tokenizer=other)
    with pytest.raises(InputError, match=r"config\.json is not a tokenizer"):
        texts("a.txt", "a", tokenizer=tmp_path / "config.json")
    (tmp_path / "tokenizer.json").unlink()
    with pytest.raises(InputError, match="give it with --tokenizer"):
        texts("a.txt", "a")
    with pytest.raises(InputError, match="not tokens"):
        opened(graphs.small_cnn(), tmp_path / "a.txt")


def parsed(path):
    """The texts, the classes or else the scores, and the warnings."""
    with listening(None) as warnings:
        read = corpus.read_corpus(path)
        answers = [
            each.tolist() for each in corpus_answers(read, ClassIndex({})) if each is not None
        ]
    return [entry.texts for entry in read.entries], next(iter(answers), None), warnings


@pytest.mark.parametrize(
    ("name", "content", "wanted", "answers"),
    [
        ("a.tsv", 'text\tlabel\n"so it\t1\nends"\t0\n', [('"so it',), ('ends"',)], [1, 0]),
        ("a.tsv", '"a ""b"""\t1\nc d\t0\n', [('a "b"',), ("c d",)], [1, 0]),
        ("a.csv", "text\nwell, yes\nno\n", [("well, yes",), ("no",)], None),
        (
            "a.csv",
            "well, yes\nnot so\nno more\n",
            [("well, yes",), ("not so",), ("no more",)],
            None,
        ),
        ("a.csv", "Review,Class\na,1\nb,0\nTotal,1\n", [("a",), ("b",)], [1, 0]),
        ("a.csv", "a b;c d;0,5\ne f;g h;2,25\n", [("a b", "c d"), ("e f", "g h")], [0.5, 2.25]),
        ("a.txt", "1\tso good\n0\tso bad\n", [("so good",), ("so bad",)], [1, 0]),
        ("a.txt", "text, label\nno, 1\n", [("text, label",), ("no, 1",)], None),
        ("a.jsonl", '{"premise": "a", "hypothesis": "b", "label": true}', [("a", "b")], [1]),
        ("a.jsonl", '"a"\n"\\ud83d"\n', [("a",), ("?",)], None),
    ],
)
def test_files_as_people_save_them(tmp_path, name, content, wanted, answers):
    assert parsed(write(tmp_path / name, content)) == (wanted, answers, [])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "text,label\na,1\nwell, yes,0\n", "line 3, has 3 cells.*quotes"),
        ("a.csv", 'text,label\na,1\n"b,0\nc,1\n', "line 3, has a quotation mark"),
        ("a.csv", "text,label,fold\na,1,0\nb,x,1\n", "line 3, has the label 'x'"),
        ("a.csv", "a b,c d,1.5\ne f,g h,#DIV/0!\ni j,k l,2.5\n", "line 2, has the score"),
        ("a.csv", "a b,c d,e f\ng h,i j,k l\n", "3 columns of text; name"),
        ("a.csv", "text,label,label\na,1,0\n", "two columns headed 'label'"),
        ("a.txt", b"fine\ncaf\xe9\n", "line 2, is not Unicode text; save it as UTF-8"),
        ("a.jsonl", '{"text": "a"}\n{"text": \n', "line 2, is not a JSON object"),
        ("a.jsonl", '{"text": {"en": "a"}}\n', "line 1, has no text under 'text'"),
        ("a.tsv", "text\tlabel\n", "has no text"),
        pytest.param("a.csv", "label," * 5000 + "\na,1", "limit of 4,096 cells", id="wide"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        parsed(write(tmp_path / name, content))


def test_a_label_that_is_also_a_heading_does_not_make_its_row_the_header(tmp_path):
    path = write(
        tmp_path / "a.tsv", "so good\tpositive\nso bad\tnegative\n" + "so so\tpositive\n" * 2
    )
    entries = corpus.read_corpus(path).entries
    assert [entry.label for entry in entries] == ["positive", "negative", "positive", "positive"]


@pytest.mark.parametrize(("name", "mark"), [("a.csv", ","), ("a.tsv", "\t"), ("a.txt", "\t")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_first_row_with_an_empty_label_is_no_title(tmp_path, name, mark, order):
    table = [("so so", ""), ("so good", "1"), ("so bad", "0"), ("no good", "0")]
    content = "".join(mark.join(row[::order]) + "\n" for row in table)
    found, labels, (warning,) = parsed(write(tmp_path / name, content))
    assert (found, labels) == ([row[:1] for row in table], [-1, 1, 0, 0])
    assert "no label for 1 of 4 rows" in warning


@pytest.mark.parametrize("title", ["My best reviews", "My best reviews,"])
def test_a_title_that_no_header_follows_is_named(tmp_path, title):
    _, labels, (warning,) = parsed(write(tmp_path / "a.csv", f"{title}\n1,so good\n0,so bad\n"))
    assert labels == [1, 0] and "line 1, is skipped as a title" in warning


def test_labels_that_are_not_used_are_named(tmp_path):
    assert "'stars'" in parsed(write(tmp_path / "a.csv", "text,stars\na,4\nb,1\n"))[2][0]
    _, labels, warnings = parsed(write(tmp_path / "a.csv", "text,label,fold\na,pos,0\nb,neg,1\n"))
    assert labels is None and "counts as unlabelled" in warnings[0]


_WORD = st.text("abé語\"',;|#=1", min_size=1, max_size=4)
_SENTENCE = st.lists(_WORD, min_size=2, max_size=3).map(lambda words: "so " + " ".join(words))


@settings(max_examples=120)
@given(
    table=st.lists(st.tuples(_SENTENCE, _SENTENCE, st.integers(0, 9)), min_size=1, max_size=6),
    names=st.sampled_from([("Text",), ("sentence",), ("text_a", "text_b"), ("Query", "passage")]),
    form=st.sampled_from([",", ";", "\t", "|", "jsonl"]),
    spelling=st.sampled_from(["{}", "{:.1f}", "{:.2E}", "+{}", "0{}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "My reviews\n\n", "sep=;\n"]),
    order=st.permutations(range(5)),
)
def test_any_headed_table_is_read_as_written(
    table, names, form, spelling, encoding, quoting, title, order
):
    records = [
        {"": index, **dict(zip(names, row)), "label": spelling.format(row[2]), "fold": index % 2}
        for index, row in enumerate(table)
    ]
    keys = [list(records[0])[i] for i in order if i < len(records[0])]
    text = io.StringIO()
    if form == "jsonl":
        text.writelines(json.dumps({key: each[key] for key in keys}) + "\n" for each in records)
    else:
        text.write(title)
        writer = csv.DictWriter(text, keys, delimiter=form, quoting=quoting)
        writer.writeheader()
        writer.writerows(records)
    with fresh_folder() as folder:
        name = "a.jsonl" if form == "jsonl" else "a.csv"
        got = parsed(write(folder / name, text.getvalue().encode(encoding)))
    assert got == ([row[: len(names)] for row in table], [row[2] for row in table], [])


_PIECES = [
    *'\n\n\t,,;"{}[]: 1\r\0',
    "text",
    "label",
    "score",
    "a b",
    "2.5",
    " O",
    '"text"',
    "1e999",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(_PIECES), max_size=24), st.sampled_from(sorted(corpus.SUFFIXES)))
def test_any_file_is_read_or_refused_in_one_line(pieces, suffix):
    with fresh_folder() as folder:
        try:
            found, answers, _ = parsed(write(folder / f"a{suffix}", "".join(pieces)))
        except InputError as error:
            assert f"a{suffix}" in str(error) and "\n" not in str(error)
        else:
            assert all(map(all, found)) and len(answers or found) == len(found)


def test_a_result_in_another_folder_is_timed_with_its_originals_tokenizer(tmp_path):
    model = graphs.parse(
        "(int64[n,t] input_ids) => (float[n,t,4] y) { y = Gather(table, input_ids) }",
        table=graphs.normal(len(WORDS), 4),
    )
    paths = [tmp_path / folder / "onnx" / "model.onnx" for folder in ("original", "result")]
    for path in paths:
        path.parent.mkdir(parents=True)
        path.write_bytes(model.SerializeToString())
    write(tmp_path / "original" / "tokenizer.json", tokenizer())
    write(tmp_path / "texts.txt", "a good film\na bad film\n")
    (run,) = bench(paths, tmp_path / "texts.txt", seconds=0.01)["runs"]
    assert [each["path"] for each in run["models"]] == list(map(str, paths))


@pytest.mark.parametrize("word", ["positive", "question", "review"])
def test_a_rare_label_that_is_also_a_heading_is_no_header(tmp_path, word):
    rows = f"great\t{word}\n" + "".join(f"film {i}\tnegative\n" for i in range(8))
    assert corpus.read_corpus(write(tmp_path / "a.tsv", rows)).entries[0].label == word


@pytest.mark.parametrize(
    ("names", "content", "wanted"),
    [
        (["bad", "good"], "text,label,label_text\na,0,good\nb,1,bad\n", [1, 0]),
        (["bad", "good"], "text,label,label_text\na,0,pos\nb,1,neg\n", [0, 1]),
        (["-1", "0", "1"], "text,label\na,1\nb,-1\nc,0\n", [2, 0, 1]),
        (["bad", "good"], "text,label\na,1\nb,-1\n", [1, -1]),
        (["C", "C#", "C++"], "text,label\na,c++\nb,C\n", [2, 0]),
    ],
)
def test_classes_are_matched_by_name(tmp_path, names, content, wanted):
    read = corpus.read_corpus(write(tmp_path / "a.csv", content))
    assert corpus_answers(read, ClassIndex(dict(enumerate(names))))[0].tolist() == wanted


def test_the_classes_of_premises_and_hypotheses_are_no_similarities(texts):
    data = texts("a.csv", "premise,hypothesis,label\na film,good film,0\nbad film,a a,2\n")
    assert data.labels.tolist() == [[0], [2]] and data.apart.truth is None


def test_tags_move_with_padding_on_the_left(texts, tmp_path):
    write(tmp_path / "tokenizer_config.json", {"padding_side": "left"})
    data = with_labels(texts("a.conll", "good O\nparis B-LOC\n", shape="n,6"), "masks", None)
    assert rows(data) == [[[3, 3, 1, 5, 9, 2]]]
    assert rows(data, "position_ids") == [[[0, 0, 0, 1, 2, 3]]]
    assert data.truth_of(0, (6,))[0].tolist() == [-1, -1, -1, 0, 1, -1]
