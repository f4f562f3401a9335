"""How each table of the docs shows its rows: a heading and a format string for each column."""

TITLES = {
    "fashion": "The example CNN",
    "yolov8n": "YOLOv8n",
    "yolox-nano": "YOLOX-nano",
    "resnet18": "ResNet-18",
    "vit": "ViT-B/16",
    "minilm": "all-MiniLM-L6-v2",
    "distilbert": "DistilBERT",
    "dncnn": "DnCNN",
    "whisper": "Whisper-tiny's encoder",
    "rapidocr": "RapidOCR",
    "reranker": "MiniLM reranker",
    "distilgpt2": "distilgpt2",
    "50-layers": "50 layers",
    "500-layers": "500 layers",
    "2000-samples": "2,000 samples",
    "20000-samples": "20,000 samples",
    "gemm-25088x4096": "One 25,088 × 4,096 matrix",
    "conv-2048x512x3x3": "One 3×3 convolution from 2,048 channels to 512",
    "above-2-gb": "An embedding table above 2 GB",
}
METRICS = {
    "yolov8n": "mAP",
    "yolox-nano": "mAP",
    "resnet18": "Top-1",
    "vit": "Top-1",
    "minilm": "Spearman",
    "distilbert": "Accuracy",
    "dncnn": "PSNR, dB",
    "whisper": "Word errors, %",
    "rapidocr": "Character errors, %",
    "reranker": "MRR",
    "distilgpt2": "Perplexity",
}

_MODEL, _METRIC = ("Model", "{title}"), ("Metric", "{metric}")
_OURS = ("onnx-musco", "{speedup:.2f}×"), ("Lost", "{lost:.2f}")
_LEAD, _MINUTES = ("Lead", "{lead:.2f}"), ("Minutes", "{minutes:.1f}")
_LIMIT = "`--max-drop`", "{max_drop:g}"
_RUN = _MINUTES, ("Exit status", "{status}"), ("Steps", "{steps}")


def _peer(name):
    return (name, "{peer_speedup:.2f}×"), ("Lost", "{peer_lost:.2f}")


# The first of a table's layouts has the table's name. The others show more of the same rows.
# One without columns shows what the command printed.
LAYOUTS = {
    "fastest": {
        "fastest": [
            _MODEL,
            ("Original's score", "{original:.1f}"),
            _LIMIT,
            ("Allowed", "{allowed:g}"),
            *_peer("INT8 alone"),
            *_OURS,
            _LEAD,
            *_RUN,
        ],
        "headline": [_MODEL, _METRIC, *_peer("INT8 alone"), *_OURS, _LIMIT],
        "smaller": [_MODEL, ("Lead at equal loss", "{lead_over_smaller:.2f}")],
        "threads": [_MODEL, ("Batch", "{batch}"), ("Lead", "{two_thread_lead:.2f}")],
        "unlabelled": [
            _MODEL,
            ("Lost with labels", "{lost:.2f}"),
            ("Lost without labels", "{lost_without_labels:.2f}"),
        ],
    },
    "first_run": {"first_run": []},
    "openvino": {"openvino": [_MODEL, *_peer("NNCF's INT8"), *_OURS, _LEAD, *_RUN]},
    "plain": {
        "plain": [
            _MODEL,
            ("MAC cut", "{macs_cut:.2f}"),
            *_OURS,
            ("Lost without labels", "{lost_without_labels:.2f}"),
            _MINUTES,
        ]
    },
    "pipelines": {
        "pipelines": [
            _MODEL,
            _METRIC,
            ("Original's score", "{scores[0]:.2f}"),
            ("INT8 alone", "{speedups[1]:.2f}×"),
            ("Score", "{scores[1]:.2f}"),
            ("onnx-musco", "{speedups[2]:.2f}×"),
            ("Score", "{scores[2]:.2f}"),
            ("MB", "{megabytes[0]:.0f} to {megabytes[2]:.1f}"),
            *_RUN,
        ]
    },
    "limits": {
        "limits": [
            _MODEL,
            _LIMIT,
            ("Labels", "{labels}"),
            ("Held", "{held:.0%}"),
            ("Vouched for", "{vouched_for:.0%}"),
            ("Median speed, of the best", "{share_of_best_speed:.2f}"),
            ("Median MAC cut", "{macs_cut:g}"),
            ("Best MAC cut", "{best_macs_cut:g}"),
        ]
    },
    "mismatch": {
        "mismatch": [
            _MODEL,
            ("MAC cut", "{macs_cut:.2f}"),
            ("Lost on the labelled images", "{lost_on_labelled:.2f}"),
            ("Lost on all kinds", "{lost:.2f}"),
            ("Steps", "{steps}"),
        ]
    },
    "deadline": {
        "deadline": [
            _MODEL,
            ("`--time`", "{minutes_given}m"),
            _MINUTES,
            ("Compared with", "{peer}"),
            *_peer("Its speed-up"),
            *_OURS,
            _LEAD,
        ]
    },
    "training": {
        "training": [
            _MODEL,
            ("MAC cut", "{macs_cut:g}"),
            ("`--time`", "{minutes_given}m"),
            _MINUTES,
            ("Speed-up", "{speedup:.2f}×"),
            ("Lost without training", "{lost_after_fit:.2f}"),
            ("Lost with it", "{lost:.2f}"),
        ]
    },
    "training_speed": {
        "training_speed": [
            _MODEL,
            ("onnx-musco", "{ours:.0f}"),
            ("Plain PyTorch", "{plain:.0f}"),
            ("Tuned PyTorch", "{tuned:.0f}"),
        ]
    },
    "paper_claim": {
        "paper_claim": [
            _MODEL,
            ("Ranks by", "`{rule}`"),
            ("MAC cut", "{macs_cut:.1f}"),
            ("Training, s", "{seconds}"),
            ("Lost in one step", "{lost_in_one_step}"),
            ("Steps", "{steps}"),
            ("Lost in those", "{lost_in_several}"),
        ]
    },
    "workers": {
        "workers": [
            _MODEL,
            ("One worker, s", "{seconds[0]:.0f}"),
            ("Two, s", "{seconds[1]:.0f}"),
            ("Trials in each", "{trials[0]}, {trials[1]}"),
            ("Speed-up", "{speedup:.2f}×"),
            ("Serial share", "{serial_share:.0%}"),
            ("MB from a worker", "{megabytes_a_worker:.0f}"),
            ("Estimate for 16", "{estimate_for_16:.1f}×"),
        ]
    },
    "scale": {
        "scale": [
            _MODEL,
            ("File, MB", "{megabytes:,.1f}"),
            _MINUTES,
            ("Peak GB", "{gigabytes:.1f}"),
        ]
    },
}
# These stand under their table, which names the machine, and show the rows that have this figure.
NEEDS = {
    "smaller": "lead_over_smaller",
    "threads": "two_thread_lead",
    "unlabelled": "lost_without_labels",
}
