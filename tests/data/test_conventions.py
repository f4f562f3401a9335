import numpy as np
import onnx
import pytest
from PIL import Image

from onnx_musco import InputError, evaluate
from onnx_musco.events import listening
from tests import graphs
from tests.data.samples import opened, write

ORANGE = np.array([200, 100, 50])
ULTRALYTICS = {"author": "Ultralytics", "task": "detect", "imgsz": "[16, 24]"}
VIT = {"size": {"height": 6, "width": 10}, "image_mean": [0.5] * 3, "image_std": [0.25] * 3}


@pytest.fixture
def first_image(tmp_path):
    write(tmp_path / "images/a.png", Image.new("RGB", (60, 20), tuple(ORANGE)))

    def read(metadata=None, config=None, name="preprocessor_config.json", **options):
        model = graphs.parse("(float[n,3,h,w] x) => (float[n,3,h,w] y) { y = Identity(x) }")
        onnx.helper.set_model_props(model, metadata or {})
        if config is not None:
            write(tmp_path / "snapshot" / name, config)
        link = tmp_path / "snapshot/onnx/model.onnx"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(write(tmp_path / "store/blobs/11aa", model))
        data = opened(link, tmp_path / "images", **options)
        return data.sample(0)["x"][0], data.description

    return read


def test_ultralytics_metadata_gives_size_letterbox_and_scale(first_image):
    pixels, description = first_image(ULTRALYTICS)
    wanted = np.full((3, 16, 24), 114.0)
    wanted[:, 4:12] = ORANGE[:, None, None]
    np.testing.assert_allclose(pixels, wanted / 255, atol=1e-6)
    assert "from Ultralytics' metadata" in description


@pytest.mark.parametrize(
    "more", [{"task": "classify"}, {"task": "depth"}, {"head": "RTDETRDecoder"}]
)
def test_not_all_of_ultralytics_models_are_letterboxed(first_image, more):
    np.testing.assert_allclose(first_image(ULTRALYTICS | more)[0][:, 0, 0], ORANGE / 255, atol=1e-6)


def test_ultralytics_images_are_shrunk_without_antialiasing(first_image, tmp_path):
    """OpenCV's linear filter takes the middle pixel of each three."""
    image = np.random.default_rng(0).integers(0, 256, (48, 72, 3), np.uint8)
    write(tmp_path / "images/a.png", image)
    pixels = 255 * first_image(ULTRALYTICS)[0].transpose(1, 2, 0)
    np.testing.assert_allclose(pixels, image[1::3, 1::3], atol=1.01)


def test_a_checkpoint_of_version_2_gets_the_images_that_it_began_with(first_image, tmp_path):
    pixels, _ = first_image(config=VIT | {"include_top": True}, resumed=2)
    np.testing.assert_allclose(pixels[:, 0, 0], (ORANGE / 255 - 0.5) / 0.25, rtol=1e-5)
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (48, 72, 3), np.uint8))
    write(tmp_path / "images/a.png", image)
    pixels = 255 * first_image(ULTRALYTICS, resumed=2)[0].transpose(1, 2, 0)
    np.testing.assert_allclose(pixels, image.resize((24, 16), Image.Resampling.BILINEAR), atol=0.01)


TIMM = {"input_size": [3, 6, 10], "mean": [0.5] * 3, "std": [0.25] * 3, "crop_pct": 0.9}


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("processor_config.json", {"image_processor": VIT}),
        ("config.json", {"pretrained_cfg": TIMM}),
    ],
)
def test_other_files_state_the_preprocessing_too(first_image, name, config):
    pixels, description = first_image(config=config, name=name)
    assert pixels.shape == (3, 6, 10) and name in description
    np.testing.assert_allclose(pixels[:, 0, 0], (ORANGE / 255 - 0.5) / 0.25, rtol=1e-5)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"do_thumbnail": True}, "do_thumbnail"),
        ({"keep_aspect_ratio": True}, "keep_aspect_ratio"),
        ({"do_pad": True, "pad_size": {"height": 8, "width": 8}}, "do_pad"),
        ({"size": {"shortest_edge": 8, "longest_edge": 16}}, "proportions"),
        ({"do_thumbnail": False, "do_pad": True}, None),
    ],
)
def test_a_step_that_is_not_applied_is_named(first_image, more, named):
    with listening(None) as warnings:
        first_image(config=VIT | more)
    assert [named in each for each in warnings] == [True] * bool(named)


def test_swin2sr_images_are_mirrored_to_the_next_multiple(tmp_path):
    generator = np.random.default_rng(0)
    noisy, clean = generator.integers(0, 256, (2, 13, 16, 3), np.uint8)
    write(tmp_path / "clean/a.png", clean)
    config = {"image_processor_type": "Swin2SRImageProcessor", "pad_size": 8, "do_rescale": True}
    write(tmp_path / "preprocessor_config.json", config)
    model = graphs.parse("(float[n,3,h,w] x) => (float[n,3,h,w] y) { y = Identity(x) }")
    folder = write(tmp_path / "noisy/a.png", noisy).parent
    scored = evaluate(write(tmp_path / "model.onnx", model), folder, task="restore")
    error = np.pad(noisy / 255 - clean / 255, [(0, 3), (0, 8), (0, 0)], "symmetric")
    assert "mirrored window to 16x24" in scored["scored_on"]
    assert scored["models"][0]["value"]["value"] == pytest.approx(-10 * np.log10(np.mean(error**2)))


def test_metadata_is_never_run(first_image):
    assert first_image(ULTRALYTICS | {"imgsz": "[2 * 8, 24]"})[0].shape == (3, 224, 224)


@pytest.mark.parametrize(
    ("config", "options", "wanted"),
    [
        (VIT, {}, (ORANGE / 255 - 0.5) / 0.25),
        (VIT | {"do_normalize": False}, {}, ORANGE / 255),
        (VIT | {"do_rescale": False}, {}, (ORANGE - 0.5) / 0.25),
        (VIT | {"rescale_factor": 0.01}, {}, (ORANGE / 100 - 0.5) / 0.25),
        ({"size": VIT["size"], "do_flip_channel_order": True}, {}, ORANGE[::-1] / 255),
        (VIT | {"include_top": True}, {}, (ORANGE / 255 - 0.5) / 0.25**2),
        (VIT | {"include_top": True, "do_normalize": False}, {}, ORANGE / 255 / 0.25),
        (
            VIT | {"image_processor_type": "EfficientNetImageProcessor"},
            {},
            (ORANGE / 255 - 0.5) * 16,
        ),
        (VIT | {"size": {"height": 6.0, "width": "10"}}, {"preprocess": "raw"}, ORANGE),
        (VIT, {"preprocess": "raw"}, ORANGE),
        (VIT, {"mean": [0.1]}, (ORANGE / 255 - 0.1) / 0.25),
        (VIT, {"resize": "letterbox"}, [(114 / 255 - 0.5) / 0.25] * 3),
    ],
)
def test_each_option_overrules_its_part_of_the_config(first_image, config, options, wanted):
    pixels, description = first_image(config=config, **options)
    assert pixels.shape == (3, 6, 10)
    np.testing.assert_allclose(pixels[:, 0, 0], wanted, rtol=1e-5)
    assert "snapshot/preprocessor_config.json" in description.replace("\\", "/")
    assert ("the options" in description) == bool(options)


@pytest.mark.parametrize(
    "config",
    [
        {"size": {"shortest_edge": 16}, "do_center_crop": True, "crop_size": 12},
        {"size": {"shortest_edge": 12}, "crop_pct": 0.75},
        {"size": {"shortest_edge": 12}, "crop_pct": 0.75, "do_center_crop": True, "crop_size": 12},
    ],
)
def test_a_stated_crop_is_that_of_resizing_and_then_cropping(first_image, tmp_path, config):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (32, 64, 3), np.uint8))
    write(tmp_path / "images/a.png", image)
    wanted = image.resize((32, 16), Image.Resampling.BICUBIC).crop((10, 2, 22, 14))
    pixels, _ = first_image(config=config | {"resample": 3})
    np.testing.assert_allclose(255 * pixels.transpose(1, 2, 0), wanted, atol=1.01)


def test_the_default_is_named_where_nothing_is_stated(first_image):
    assert "imagenet; from ImageNet's defaults" in first_image()[1]
    assert "ImageNet's defaults" in first_image(config={"sampling_rate": 16000})[1]


@pytest.mark.parametrize(
    "config", ["{\n,", [], VIT | {"image_std": [0]}, VIT | {"size": "big"}, VIT | {"resample": 9}]
)
def test_a_broken_config_is_named(first_image, config):
    with pytest.raises(InputError, match=r"preprocessor_config\.json"):
        first_image(config=config)


def test_a_pixel_mask_beside_the_image_is_filled_with_ones(tmp_path):
    model = graphs.parse(
        "(float[n,3,8,8] x, int64[n,4,4] pixel_mask) => (float[n,3,8,8] y) { y = Identity(x) }"
    )
    data = opened(model, write(tmp_path / "a.png", Image.new("RGB", (9, 9), "red")).parent)
    np.testing.assert_array_equal(
        data.sample(0)["pixel_mask"], np.ones((1, 4, 4), int), strict=True
    )
    shown = data.source.shown(0)
    assert (shown.name, shown.picture.getpixel((3, 3))) == ("a.png", (255, 0, 0))


@pytest.mark.parametrize(("suffix", "side"), [("png", 70), ("png", 300), ("jpg", 960)])
def test_a_restorer_gets_its_images_unscaled(tmp_path, suffix, side):
    noise = np.random.default_rng(0).integers(-30, 31, (side, side))
    noisy = write(tmp_path / f"noisy/a.{suffix}", Image.fromarray(np.uint8(128 + noise)))
    write(tmp_path / "clean/a.png", Image.new("L", (side, side), 128))
    model = graphs.parse("(float[n,1,h,w] x) => (float[n,1,h,w] y) { y = Identity(x) }")
    scored = evaluate(model, noisy.parent)
    size = min(side // 32 * 32, 224)
    centre = slice((side - size) // 2, (side + size) // 2)
    with Image.open(noisy) as image:
        error = (np.asarray(image, float)[centre, centre] - 128) / 255
    psnr = -10 * np.log10(np.mean(error**2))
    assert scored["models"][0]["value"]["value"] == pytest.approx(psnr, abs=1e-3)
    assert f"window to {size}x{size}" in scored["scored_on"]
    smoothed = evaluate(model, noisy.parent, resize="crop", input_shape={"x": (1, 1, 32, 32)})
    assert smoothed["models"][0]["value"]["value"] > psnr + 6
