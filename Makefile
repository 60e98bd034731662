PYTHON ?= python3
BIN := .venv/bin
# These variables pin OpenBLAS to older kernels, which would slow NumPy and SciPy.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m

# More threads would only compete with the other test process. glibc keeps what is freed, since
# mapping each tensor anew costs more than a tiny model's arithmetic.
TEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=2000000000
# pip chooses torch's build, by your pip settings. uv installs the rest, several times as fast.
define install
$(1)/bin/python -m pip install --quiet --no-compile --no-deps -c $(2) torch uv
$(1)/bin/uv pip install --quiet --python $(1) -c $(2) -e ".[$(3)]" || $(1)/bin/python -m pip install --no-compile -c $(2) -e ".[$(3)]"
endef
# Without cached bytecode, every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest test-llama-cpp lint docs bench
.PRECIOUS: .venv/installed-%

demo: .venv/installed-demo
	@$(BIN)/python -m recipes.audit_select_compare

# A third process fills the time in which the others wait for the hub or for their ranks.
test: .venv/installed-test
	$(TEST) $(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

test-quick: .venv/installed-test
	$(TEST) $(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# The same tests, with each requirement at the lower bound that pyproject.toml declares.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-lowest/bounds.txt
	$(call install,.venv-lowest,.venv-lowest/bounds.txt,test)
	$(TEST) .venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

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
	$(call install,.venv,constraints.txt,$*)
	touch $@
