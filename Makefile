PYTHON ?= python3
BIN := .venv/bin
# These variables pin OpenBLAS to older kernels, which would slow NumPy and SciPy.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m

# Without cached bytecode, every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-llama-cpp lint docs bench
.PRECIOUS: .venv/installed-%

demo: .venv/installed-demo
	@$(BIN)/python -m recipes.select_and_finetune

test: .venv/installed-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The same tests, with each requirement at the lower bound that pyproject.toml declares.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install -c .venv-lowest/bounds.txt -e ".[test]"
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

# Needs llama.cpp's programs on the PATH; conda-forge has them.
test-llama-cpp: .venv/installed-bench
	$(BIN)/python -m benchmarks.serving

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in site/. A broken link or docstring fails the build.
docs: .venv/installed-test
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/installed-bench
	$(BENCH) benchmarks.decomposition $(ARGS)

# Any module of benchmarks/: docs/benchmarks.md lists them.
bench-%: .venv/installed-bench
	$(BENCH) benchmarks.$* $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -c constraints.txt -e ".[$*]"
	touch $@
