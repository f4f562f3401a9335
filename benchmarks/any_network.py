"""What `finetune` wins back on a detector and a text encoder, after a data-aware fit."""

import samples
from harness import chosen, heading, parser_with, row

import onnx_musco

CASES = {"ultraface": "macs=1.3", "minilm": "macs=1.5"}
ULTRAFACE_PIXELS = {"mean": [127], "std": [128], "resize": "stretch"}


def main():
    parser = parser_with(__doc__, "ultraface", "photos")
    parser.add_argument("--train-time", default="2m")
    arguments = parser.parse_args()
    heading("Model", "MAC cut", "Steps", "Held-out error before, %", "After, %")
    for name, target in chosen(CASES, arguments):
        if name == "ultraface":
            model, data, options = arguments.ultraface, arguments.photos, ULTRAFACE_PIXELS
        else:
            (model, data), options = samples.minilm(arguments.out), {}
        output = arguments.out / f"fitted-{name}.onnx"
        onnx_musco.compress(model, data, output=output, target=target, epochs=0, **options)
        steps = onnx_musco.finetune(
            output, model, data, train_time=arguments.train_time, **options
        ).report.steps
        errors = (100 * step.score.output_error for step in steps)
        row(name, steps[1].macs_cut, steps[1].training[0].steps, *errors)


if __name__ == "__main__":
    main()
