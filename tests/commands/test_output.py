"""No output replaces a file that the run reads, whether it was named or found."""

import os
from pathlib import Path

import numpy as np
import onnx
import pytest

from onnx_musco import InputError, compress
from onnx_musco.cli.main import main
from tests import graphs
from tests.data.samples import write
from tests.data.test_text import WORDS, tokenizer

ON_IMAGES = "compress model.onnx --data val --fit weights --rate 2 --epochs 0"
DETECT = "compress detector.onnx --data val --task detect"
SEGMENT = "compress segmenter.onnx --data val --task tag"
ON_TEXT = "compress text/model.onnx --data texts.txt"
FINETUNE = "finetune chains.onnx --teacher model.onnx --data val"


def detector():
    """A box and three scores at each of 64 cells."""
    boxes = np.array([[x + 0.5, y + 0.5, 4, 4, 0, 0, 0] for y, x in np.ndindex(8, 8)])
    return graphs.parse(
        """(float[n,3,8,8] x) => (float[n,7,64] y)
        { a = Conv(x, w, b) c = Sigmoid(a) d = Reshape(c, cells) y = Add(d, boxes) }""",
        w=graphs.weight(7, 3, 1, 1),
        b=np.full(7, -5, np.float32),
        cells=np.array([0, 7, 64]),
        boxes=np.float32(boxes.T),
    )


@pytest.fixture
def project(files):
    """Models of several tasks, with all that a run finds by itself."""
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (6, 8, 8, 3))):
        write(Path(f"val/{index}.png"), np.uint8(pixels))
        write(Path(f"val-masks/{index}.png"), np.uint8(pixels[..., 0] % 4))
    write(Path("val/labels.csv"), "".join(f"{index}.png,{index}\n" for index in range(6)))
    images = [{"id": index, "file_name": f"{index}.png"} for index in range(6)]
    box = {"image_id": 0, "category_id": 0, "bbox": [2, 2, 4, 4]}
    write(Path("val.json"), {"images": images, "annotations": [box]})
    write(Path("data.yaml"), "train: list.txt\nval: val")
    write(Path("list.txt"), "val/0.png\nval/1.png")
    write(Path("preprocessor_config.json"), {"image_mean": 0.5, "image_std": 0.5})
    write(Path("plan.json"), graphs.plan(conv1=("cp3", 4)))
    write(Path("detector.onnx"), detector())
    write(Path("segmenter.onnx"), graphs.convolution(graphs.weight(4, 3, 1, 1), size=8))
    onnx.save(graphs.small_cnn(), "split.onnx", save_as_external_data=True, location="a.onnx.data")
    embedder = graphs.parse(
        """(int64[n,t] input_ids) => (float[n,3] y)
        { a = Gather(words, input_ids) y = ReduceMean<axes=[1], keepdims=0>(a) }""",
        words=graphs.normal(len(WORDS), 3),
    )
    write(Path("text/model.onnx"), embedder)
    write(Path("text/tokenizer.json"), tokenizer())
    write(Path("text/config.json"), {"id2label": {"0": "bad", "1": "fair", "2": "good"}})
    write(Path("texts.txt"), "a good film\na bad film\nparis")
    os.link("val.json", "hard.json")
    Path("soft.json").symlink_to("val.json")
    return files


def assert_refused(command, needed, capfd):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = contents()
    capfd.readouterr()
    assert main(command.split()) == 2
    (line,) = (line for line in capfd.readouterr().err.splitlines() if line.startswith("error"))
    assert f"{needed}, which this run needs" in line
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "needed"),
    [
        (f"{DETECT} --report val.json --workdir state", "val.json"),
        (f"{DETECT} --report hard.json", "val.json"),
        (f"{DETECT} --report soft.json", "val.json"),
        (f"{DETECT} --val-labels soft.json --report val.json", "soft.json"),
        (f"{SEGMENT} -o val-masks/3.png", "3.png"),
        (f"{ON_IMAGES} -o val/2.png", "2.png"),
        (f"{ON_IMAGES} -o val/labels.csv", "labels.csv"),
        (f"{ON_IMAGES} --report preprocessor_config.json", "preprocessor_config.json"),
        (f"{ON_IMAGES} --workdir . --report checkpoint.json", "checkpoint.json"),
        ("compress model.onnx --data data.yaml -o list.txt", "list.txt"),
        ("compress model.onnx --plan plan.json --report plan.json", "plan.json"),
        ("compress split.onnx --data data.npy -o a.onnx", "a.onnx.data"),
        (f"{ON_TEXT} --report text/tokenizer.json", "tokenizer.json"),
        (f"{ON_TEXT} --report text/config.json", "config.json"),
    ],
)
def test_compress_refuses_to_write_over_what_it_reads(project, capfd, command, needed):
    assert_refused(command, needed, capfd)


def test_finetune_refuses_to_write_over_what_it_reads(project, capfd, rough_fits):
    compress("model.onnx", plan="plan.json", fit="weights", output="chains.onnx")
    assert_refused(f"{FINETUNE} -o val/labels.csv", "labels.csv", capfd)
    assert_refused(f"{FINETUNE} -o model.onnx", "model.onnx", capfd)


def test_a_checkpoint_does_not_replace_samples_that_are_named_like_its_pieces(files, capfd):
    Path("arrays").mkdir()
    np.savez("arrays/piece-1.npz", x=graphs.images(8))
    assert_refused("compress model.onnx --data arrays --workdir arrays", "piece-1.npz", capfd)


def test_a_file_that_the_callers_own_reader_opens_is_an_input_too(files):
    def feeds():
        yield from ({"x": row[None]} for row in np.load("data.npy"))

    with pytest.raises(InputError, match=r"would overwrite data\.npy"):
        compress("model.onnx", feeds(), output="data.npy")


def test_a_command_can_be_repeated_with_its_outputs_among_the_samples(project, rough_fits):
    command = f"{ON_IMAGES} -o val/out.onnx --report val/out.json --workdir val/state".split()
    assert main(command) == 0
    first = Path("val/out.onnx").read_bytes()
    assert main([*command, "--resume"]) == 0
    assert Path("val/out.onnx").read_bytes() == first
