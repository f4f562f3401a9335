"""The preprocessing that a model's makers state: Ultralytics' metadata, or Hugging Face's file."""

import ast
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.pixels import PRESETS, Convention
from onnx_musco.data.reading import read_json
from onnx_musco.errors import InputError, first_line

_IMAGE_KEYS = {"image_mean", "size", "crop_size", "do_rescale", "image_processor_type"}
# From this size on, ConvNeXt's processor, which ResNets use too, stretches instead of cropping.
_UNCROPPED_SIZE = 384


def stated_convention(notes: ModelNotes) -> Convention | None:
    metadata = notes.metadata
    maker = f"{metadata.get('author')} {metadata.get('description')}".casefold()
    if "ultralytics" in maker or {"stride", "names"} <= metadata.keys():
        return _ultralytics(metadata)
    path = notes.beside("preprocessor_config.json")
    if path is None:
        return None
    config = {key: value for key, value in read_json(path).items() if value is not None}
    try:
        return _hugging_face(config, path) if config.keys() & _IMAGE_KEYS else None
    except (ValueError, TypeError, KeyError, ArithmeticError) as error:
        raise InputError(
            f"{path} is not understood ({first_line(error, 80)}); correct or remove it"
        ) from error


def _ultralytics(metadata: Mapping[str, str]) -> Convention:
    try:
        size = _size(ast.literal_eval(metadata["imgsz"]))
    except (KeyError, ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        size = None
    family = f"{metadata.get('head')} {metadata.get('description')}".casefold().replace("-", "")
    resize = "stretch" if "rtdetr" in family else "letterbox"
    if metadata.get("task") == "classify":
        resize = "crop"
    return Convention("Ultralytics' metadata", *PRESETS["unit"], resize, size)


def _hugging_face(config: Mapping[str, Any], path: Path) -> Convention:
    factor = float(config.get("rescale_factor", 1 / 255)) if config.get("do_rescale", True) else 1
    mean, std = np.zeros(1), np.ones(1)
    if config.get("do_normalize", "image_mean" in config):
        mean, std = (
            np.array(config.get(key, default), float).ravel()
            for key, default in zip(("image_mean", "image_std"), PRESETS["imagenet"])
        )
    mean = mean + bool(config.get("rescale_offset"))
    sound = {len(mean), len(std)} <= {1, 3} and np.isfinite([*mean, *std, factor]).all()
    if not (sound and min(*std, factor) > 0):
        raise ValueError("image_mean and image_std take one number or three, and scales above 0")
    resize, size, share = _geometry(config)
    return Convention(
        str(path),
        tuple(mean / (255 * factor)),
        tuple(std / (255 * factor)),
        resize,
        size,
        share,
        Image.Resampling(config.get("resample", Image.Resampling.BILINEAR)),
        bool(config.get("do_flip_channel_order", config.get("do_flip_channels"))),
    )


def _geometry(config: Mapping[str, Any]) -> tuple[str, tuple[int, int] | None, float]:
    """How to resize, to what size, and the share of each side that the centre crop keeps."""
    stated = config.get("size") if config.get("do_resize", True) else None
    size = _size(stated) if stated else None
    if config.get("do_center_crop") and "crop_size" in config:
        crop = _size(config["crop_size"])
        resize = "stretch" if isinstance(stated, dict) and "height" in stated else "crop"
        return resize, crop, min(min(crop) / min(size or crop), 1)
    if "crop_pct" in config and size and min(size) < _UNCROPPED_SIZE:
        if not 0 < config["crop_pct"] <= 1:
            raise ValueError("crop_pct must be above 0 and at most 1")
        return "crop", size, config["crop_pct"]
    return "stretch", size, 1


def _size(stated: Any) -> tuple[int, int]:
    """Width and height, from one number, from height and width, or from named sides."""
    if isinstance(stated, dict):
        named = [stated.get("height"), stated.get("width")]
        edges = (stated.get(key) for key in ("shortest_edge", "longest_edge", "max_height"))
        stated = named if all(named) else next(filter(None, edges), None)
    height, width = stated if isinstance(stated, list | tuple) else (stated, stated)
    if not all(isinstance(side, int) and side > 0 for side in (height, width)):
        raise ValueError(f"{stated} is not an image size")
    return width, height
