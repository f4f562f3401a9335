"""What the files of Transformers and Sentence Transformers state is applied, or else named."""

import numpy as np
import pytest

from onnx_musco import InputError, compress, evaluate
from onnx_musco.events import listening
from tests import graphs
from tests.data.samples import opened, write
from tests.data.test_text import WORDS, rows, tokenizer

TABLE = graphs.normal(len(WORDS), 8)
PROMPTS = "config_sentence_transformers.json"
CUT = {"direction": "Right", "max_length": 4, "strategy": "LongestFirst", "stride": 0}


def encoder(folder, files, masked=True, shape="n,t", **changes):
    """Each token's vector is its row of the table, plus a little of all tokens'."""
    mask = f", int64[{shape}] attention_mask" * masked
    model = graphs.parse(
        f"""(int64[{shape}] input_ids{mask}) => (float[{shape},8] last_hidden_state) {{
            own = Gather(table, input_ids)
            all = ReduceMean<axes=[1]>(own)
            mixed = Add(own, all)
            last_hidden_state = MatMul(mixed, same)
        }}""",
        table=TABLE,
        same=np.eye(8, dtype="f"),
    )
    for name, content in {"tokenizer.json": tokenizer() | changes, **files}.items():
        write(folder / name, content)
    return write(folder / "onnx/model.onnx", model)


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({}, [4, 5]),
        ({"tokenizer_config.json": {"model_max_length": 5}}, [4, 5, 6]),
        ({"tokenizer_config.json": {"model_max_length": 1e30}}, [4, 5]),
        ({"tokenizer_config.json": {"truncation_side": "left"}}, [7, 0]),
        (
            {
                "tokenizer_config.json": {"model_max_length": 5},
                "sentence_bert_config.json": {"max_seq_length": 7, "do_lower_case": True},
            },
            [4, 5, 6, 7, 9],
        ),
        ({PROMPTS: {"prompts": {"x": "paris "}, "default_prompt_name": "x"}}, [9, 4]),
    ],
)
def test_texts_are_prepared_as_the_makers_state(tmp_path, files, wanted):
    model = encoder(tmp_path, files, truncation=CUT)
    assert rows(opened(model, write(tmp_path / "a.txt", "a good bad film Paris"))) == [
        [[1, *wanted, 2]]
    ]


@pytest.mark.parametrize(
    ("padding", "config", "wanted"),
    [
        ({"strategy": {"Fixed": 5}}, {}, [1, 7, 2, 3, 3]),
        ({"strategy": {"Fixed": 5}, "direction": "Left"}, {}, [3, 3, 1, 7, 2]),
        ({"strategy": {"Fixed": 4}}, {"pad_token": {"content": "[SEP]"}}, [1, 7, 2, 2]),
        ({"strategy": "BatchLongest", "pad_to_multiple_of": 2}, {}, [1, 7, 2, 3]),
    ],
)
def test_a_model_without_a_mask_gets_the_stated_padding(tmp_path, padding, config, wanted):
    padding = tokenizer()["padding"] | padding
    model = encoder(tmp_path, {"tokenizer_config.json": config}, masked=False, padding=padding)
    data = opened(model, write(tmp_path / "a.txt", "film"))
    assert rows(data) == [[wanted]] and "padded on the" in data.description


def test_the_tokenizers_config_overrules_its_normalizer(tmp_path):
    flags = dict.fromkeys(
        ("clean_text", "handle_chinese_chars", "strip_accents", "lowercase"), False
    )
    files = {"tokenizer_config.json": {"do_lower_case": True}}
    model = encoder(tmp_path, files, normalizer={"type": "BertNormalizer", **flags})
    assert rows(opened(model, write(tmp_path / "a.txt", "Paris"))) == [[[1, 9, 2]]]


def test_a_checkpoint_of_version_2_gets_the_texts_that_it_began_with(tmp_path):
    files = {"sentence_bert_config.json": {"max_seq_length": 7}}
    model = encoder(tmp_path, files, masked=False, truncation=CUT)
    assert rows(opened(model, write(tmp_path / "a.txt", "a good film"), resumed=2)) == [
        [[1, 4, 5, 2]]
    ]


def test_queries_and_passages_get_their_own_prompts(tmp_path):
    model = encoder(tmp_path, {PROMPTS: {"prompts": {"query": "good ", "document": "bad "}}})
    data = opened(model, write(tmp_path / "a.csv", "query,passage\na,film\n")).apart
    assert rows(data) == [[[1, 5, 4, 2]], [[1, 6, 7, 2]]] and "'bad '" in data.description


POOLINGS = {
    "cls": lambda v: v[0],
    "max": lambda v: v.max(axis=0),
    "mean": lambda v: v.mean(axis=0),
    "mean_sqrt_len_tokens": lambda v: v.sum(axis=0) / len(v) ** 0.5,
    "weightedmean": lambda v: np.average(v, axis=0, weights=np.arange(len(v)) + 1),
    "lasttoken": lambda v: v[-1],
}


def spearman(folder, model, vector):
    """Against the cosines of `vector`, which is given a text's words."""
    texts = np.random.default_rng(0).choice([4, 5, 6, 7, 9], (400, 6)).tolist()
    texts = list(
        {tuple(sorted(t[: 2 + i % 5])): t[: 2 + i % 5] for i, t in enumerate(texts)}.values()
    )
    lines = []
    for pair in zip(texts[:20], texts[20:]):
        a, b = (each / np.linalg.norm(each) for each in map(vector, pair))
        lines.append("\t".join([*(" ".join(WORDS[i] for i in t) for t in pair), str(a @ b)]))
    scored = evaluate(model, write(folder / "pairs.tsv", "\n".join(lines)))
    assert scored["models"][0]["metric"] == "spearman"
    return scored["models"][0]["value"]["value"]


def states(ids, padding=0):
    return TABLE[ids] + TABLE[[*ids, *[3] * padding]].mean(axis=0)


@pytest.mark.parametrize(
    ("config", "modes", "side"),
    [
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, ["cls"], "left"),
        ({"pooling_mode_lasttoken": True}, ["lasttoken"], "right"),
        ({"pooling_mode": "max"}, ["max"], "right"),
        ({"pooling_mode_weightedmean_tokens": True}, ["weightedmean"], "left"),
        ({"pooling_mode": list(POOLINGS)}, list(POOLINGS), "right"),
    ],
)
def test_tokens_are_pooled_as_stated(tmp_path, config, modes, side):
    files = {"1_Pooling/config.json": config, "tokenizer_config.json": {"padding_side": side}}

    def vector(words):
        return np.hstack([POOLINGS[m](states([1, *words, 2], 8 - len(words))) for m in modes])

    assert spearman(tmp_path, encoder(tmp_path, files, shape="n,10"), vector) == pytest.approx(100)


def test_pairs_are_scored_by_a_model_whose_batch_size_is_fixed(tmp_path):
    model = encoder(tmp_path, {}, shape="2,10")
    found = spearman(tmp_path, model, lambda words: states([1, *words, 2], 8 - len(words)).mean(0))
    assert found == pytest.approx(100)


def test_pooling_may_leave_out_the_prompt_and_part_of_the_vector(tmp_path):
    files = {
        "modules.json": [{"type": "sentence_transformers.models.Pooling", "path": "pool"}],
        "pool/config.json": {"pooling_mode": "mean", "include_prompt": False},
        PROMPTS: {"prompts": {"x": "a film "}, "default_prompt_name": "x", "truncate_dim": 4},
    }
    model = encoder(tmp_path, files, masked=False, padding=None)
    found = spearman(tmp_path, model, lambda words: states([1, 4, 7, *words, 2])[3:, :4].mean(0))
    assert found == pytest.approx(100)


def test_another_pooling_does_not_resume_a_checkpoint(tmp_path):
    model = encoder(tmp_path, {"1_Pooling/config.json": {"pooling_mode": list(POOLINGS)}})
    texts = "".join(f"{a} {b}\n" for a in WORDS[4:8] for b in WORDS[4:8])
    run = {"data": write(tmp_path / "a.txt", texts), "workdir": tmp_path / "work", "epochs": 0}
    compress(model, target="macs=1.5", align=1, **run)
    write(tmp_path / "1_Pooling/config.json", {"pooling_mode": "cls"})
    with pytest.raises(InputError, match="another pooling"):
        compress(model, target="macs=1.5", align=1, resume=True, **run)


@pytest.mark.parametrize(
    ("name", "content", "named"),
    [
        (PROMPTS, {"prompts": {"query": "q: "}}, "prompts (query)"),
        (PROMPTS, {"similarity_fn_name": "dot"}, "'dot'"),
        ("modules.json", [{"type": "sentence_transformers.models.Dense", "path": "2"}], "Dense"),
        ("tokenizer_config.json", {"add_eos_token": True, "eos_token": "</s>"}, "add_eos_token"),
    ],
)
def test_a_setting_that_is_not_applied_is_named(tmp_path, name, content, named):
    scored = evaluate(encoder(tmp_path, {name: content}), write(tmp_path / "a.txt", "a\ngood\n"))
    assert any(name in each and named in each for each in scored["warnings"])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sentence_bert_config.json", {"max_seq_length": "long"}),
        ("tokenizer_config.json", {"padding_side": "lft"}),
        ("tokenizer_config.json", "{"),
        ("1_Pooling/config.json", {"pooling_mode": "median"}),
        ("modules.json", [3]),
        (PROMPTS, {"prompts": {"query": 3}}),
    ],
)
def test_a_broken_file_is_named(tmp_path, name, content):
    with listening(None), pytest.raises(InputError, match=name.rpartition("/")[2]):
        opened(encoder(tmp_path, {name: content}), write(tmp_path / "a.txt", "a"))
