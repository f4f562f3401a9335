"""Top-1 points lost by ViT-B/16 at 1.5 times fewer MACs, without fine-tuning."""

from harness import compress, heading, parser_with, row


def main():
    arguments = parser_with(__doc__, "models", "photos", "val").parse_args()
    flags = ["--data", arguments.photos, "--preprocess", "signed", "--target", "macs=1.5"]
    run = compress("vit", arguments.models / "vit.onnx", arguments.out, *flags, "--epochs", 0)
    lost = run.points_lost(arguments.val, preprocess="signed")
    heading("MAC cut", "Speed-up", "Lost", "Minutes", "Peak GB")
    row(run.cut(), run.report["speedup"]["value"], lost, run.minutes, run.gigabytes)


if __name__ == "__main__":
    main()
