"""The paper's algorithm on ResNet-18: fixed-rate CP-3, fitted to the weights, and fine-tuned."""

from harness import compress, heading, parser_with, row, speedups

FLAGS = "--ranks fixed --rate 1.55 --steps 2 --method cp3 --fit weights"


def main():
    parser = parser_with(__doc__, "models", "photos", "val")
    parser.add_argument("--train-time", default="10m")
    arguments = parser.parse_args()
    flags = [*FLAGS.split(), "--train-time", arguments.train_time]
    model, excluded = (
        arguments.models / "resnet18.onnx",
        ["--exclude", "*downsample*", "--exclude", "fc*"],
    )
    run = compress("paper", model, arguments.out, "--data", arguments.photos, *flags, *excluded)
    heading("MAC cut", "Speed-up, 1 thread", "Lost", "Minutes", "Peak GB")
    row(
        run.cut(),
        *speedups([model, run.output]),
        run.points_lost(arguments.val),
        run.minutes,
        run.gigabytes,
    )


if __name__ == "__main__":
    main()
