PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every dependency takes longer than installing it, and most are never imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# Without a cache, each kernel and worker would compile all that it imports again.
unexport PYTHONDONTWRITEBYTECODE
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 \
	NUMBA_NUM_THREADS=1
# Two files at a time, so that one's serial cells overlap the other's sweep. A notebook stays whole.
PYTEST := $(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: book test lint pins notebooks prose figures benchmark recordings clean help
.NOTPARALLEL:

book: .venv/has-book  ## render _build/html from the outputs in notebooks/
	rm -rf _build
	$(BIN)/jupyter-book build --quiet --warningiserror --keep-going .

test: .venv/has-dev book  ## run the tests, and recompute every output of the book
	$(PYTEST)
	COEXIST_PROGRESS=0 $(PYTEST) --nbval --nbval-current-env notebooks

lint: .venv/has-dev  ## check style and types
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

pins: .venv/has-dev  ## check that constraints.txt resolves on other platforms and Pythons
	$(BIN)/python -m tools.constraints

notebooks: .venv/has-book  ## execute book/ into notebooks/: every chapter, or CHAPTER=name
	$(ONE_THREAD) COEXIST_PROGRESS=0 $(BIN)/python -m tools.notebooks $(CHAPTER)

prose: .venv/has-book  ## copy changed text into notebooks/, and keep the outputs
	$(BIN)/python -m tools.notebooks --keep-outputs $(CHAPTER)

figures: .venv/has-book  ## repeat the long runs in book/runs/: every figure, or CHAPTER=name
	$(ONE_THREAD) $(BIN)/python -m tools.figures $(CHAPTER)

benchmark: .venv/has-benchmark  ## time the solvers, clean, compare and receive_frame, on one thread
	$(ONE_THREAD) $(BIN)/python benchmarks/speed.py
	$(ONE_THREAD) $(BIN)/python benchmarks/cleaning.py
	$(ONE_THREAD) $(BIN)/python benchmarks/compare.py
	$(ONE_THREAD) $(BIN)/python benchmarks/frames.py

recordings: $(if $(DIR),.venv/has-benchmark)  ## measure the cleaning on the recordings in DIR=folder
	$(if $(DIR),,$(error Name the folder that holds the recordings, as in: make recordings DIR=data))
	$(ONE_THREAD) $(BIN)/python benchmarks/recordings.py "$$DIR"

clean:  ## remove the rendered book
	rm -rf _build

help:  ## list these targets
	@sed -n 's/^\([a-z]*\):.*## /\1: /p' Makefile

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"coexist needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Each target installs only the extras that it needs, and again when the requirements change.
.venv/has-book: EXTRAS := book
.venv/has-dev: EXTRAS := book,dask,dev
.venv/has-benchmark: EXTRAS := benchmark
.venv/has-%: pyproject.toml constraints.txt | .venv/bin/pip
	$(INSTALL) '.[$(EXTRAS)]'
	@touch $@
