PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo benchmark test test-lowest openvino ort-training ray

demo: .venv/installed
	mkdir -p build
	$(BIN)/python -m onnx_musco compress models/fashion_cnn.onnx \
		--data models/fashion_train.npz --val-data models/fashion_val.npz \
		--target macs=4 --threads 1 -o build/fashion_cnn.musco.onnx --report build/report.html

# Two workers with a pool of BLAS threads each would fight over the cores.
test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

# ONLY names rows, and INPUTS folders with models and data. See docs/benchmarks.md.
benchmark: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks $(ONLY) --inputs $(INPUTS)

# The oldest release of each dependency that pyproject.toml allows. Those need Python 3.10 or 3.11.
test-lowest: .venv-lowest/installed
	OPENBLAS_NUM_THREADS=1 .venv-lowest/bin/pytest tests/test_smoke.py

openvino: .venv/installed
	$(BIN)/pip install --quiet --editable '.[openvino]'

ray: .venv/installed
	$(BIN)/pip install --quiet --editable '.[ray]'

ort-training: .venv-ort-training/installed
	@echo "Now: export ONNX_MUSCO_TRAINING_PYTHON=$(CURDIR)/.venv-ort-training/bin/python"

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/installed-benchmarks: .venv/installed
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	touch $@

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	sed -nE '/^dependencies = /,/^]/s/^ *"(.+)>=([0-9.]+).*/\1==\2/p' $< > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --no-compile -r .venv-lowest/pins.txt -e . pytest hypothesis
	touch $@

# The package takes the import name of onnxruntime, needs PyTorch to import, and ends at Python 3.12.
.venv-ort-training/installed:
	$(PYTHON) -m venv .venv-ort-training
	.venv-ort-training/bin/pip install --quiet onnxruntime-training-cpu==1.19.2 torch==2.13.0 onnx
	touch $@
