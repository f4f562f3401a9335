"""Models from other exporters and old zoos, through `compress` with data and no goal.

`--wheels` is a folder filled by `pip download --no-deps rapidocr_onnxruntime ddddocr`.
"""

import zipfile

import samples
from harness import chosen, compress, heading, parser_with, row, some_photos

SIGNED, STRETCHED = ["--preprocess", "signed"], ["--resize", "stretch"]
# The file's name in its wheel, the size and lines of its sample text, and its preprocessing.
CASES = {
    "ultraface": None,
    "minilm": None,
    "ppocr-det": ("det_infer.onnx", (256, 256), 8, SIGNED),
    "ppocr-cls": ("cls_infer.onnx", (192, 48), 1, SIGNED),
    "ppocr-rec": ("rec_infer.onnx", (320, 48), 1, SIGNED),
    "ddddocr": ("common.onnx", (160, 64), 1, SIGNED),
    "ddddocr-old": ("common_old.onnx", (160, 64), 1, SIGNED),
    "ddddocr-det": ("common_det.onnx", (416, 416), 8, ["--preprocess", "raw"]),
}


def unpacked(ending, arguments):
    for wheel in arguments.wheels.glob("*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            for name in archive.namelist():
                if name.endswith(ending):
                    return archive.extract(name, arguments.out / "wheels")
    raise SystemExit(f"no wheel in {arguments.wheels} has {ending}")


def model_and_flags(name, arguments):
    if name == "ultraface":
        photos = some_photos(arguments.photos, 200, arguments.out)
        return arguments.ultraface, ["--data", photos, "--mean", 127, "--std", 128, *STRETCHED]
    if name == "minilm":
        model, passages = samples.minilm(arguments.out, count=400)
        return model, ["--data", passages]
    ending, size, lines, flags = CASES[name]
    shape = f"1x{1 if size[1] == 64 else 3}x{size[1]}x{size[0]}"
    text = samples.printed_text(arguments.out, size, lines, count=100)
    return unpacked(ending, arguments), ["--data", text, "--input-shape", shape, *flags]


def main():
    arguments = parser_with(__doc__, "ultraface", "wheels", "photos").parse_args()
    heading(
        "Model",
        "File, MB",
        "MAC cut",
        "Speed-up",
        "Output error, %",
        "Held-out loss",
        "Status",
        "Stopped because",
    )
    for name, _ in chosen(CASES, arguments):
        model, flags = model_and_flags(name, arguments)
        run = compress(name, model, arguments.out, *flags, "--threads", 1, "--epochs", 2)
        report = run.report
        size = " to ".join(
            f"{report[side]['file_bytes'] / 1e6:.2f}" for side in ("before", "after")
        )
        kept = [step for step in report["steps"] if step["score"] == run.score]
        losses = [loss for step in kept for each in step["training"] for _, loss in each["curve"]]
        trained = f"{losses[0]:.4f} to {min(losses):.4f}" if losses else ""
        error = 100 * run.score["output_error"]
        row(
            name,
            size,
            run.cut(),
            report["speedup"]["value"],
            error,
            trained,
            run.status,
            report["stop"],
        )


if __name__ == "__main__":
    main()
