PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Every core already runs a test, so BLAS's own threads would only get in the way.
test test-slow test-plain test-as-users: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow test-plain test-as-users lint docs outputs dist benchmark hostile textbook coverage gpu-rehearsal gpu-compile

demo: $(VENV)/.examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "not slow" $(TESTS)

# test-plain runs these files whole, so test-slow leaves them out.
ON_EVERY_PATH = tests/models/test_gmm_references.py tests/simulation/test_each_design.py
REFERENCES = $(sort $(ON_EVERY_PATH) $(wildcard tests/models/test_*references.py) tests/models/test_iv.py tests/models/test_against_r.py)
BUT_THE_REFERENCES = $(addprefix --ignore=,$(REFERENCES))
test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m slow $(BUT_THE_REFERENCES) $(TESTS)

# The reference fits and a study of each design. What the plain path gives, a GPU's rewrites and a user must get too.
AGAINST_PLAIN = $(BIN)/python -m pytest -q -n auto --dist worksteal -p both_paths --record=build/plain
test-plain: $(VENV)/.dev
	rm -rf build/plain && mkdir -p build/plain
	JAXGMM_PLAIN=1 $(AGAINST_PLAIN) $(REFERENCES)
	JAXGMM_PLAIN=0 JAXGMM_AS_GPU=1 $(AGAINST_PLAIN) $(ON_EVERY_PATH)
	$(MAKE) test-as-users

# It needs the record of test-plain, which another release of JAX may have made.
test-as-users: $(VENV)/.dev
	JAXGMM_PLAIN=0 JAXGMM_AS_GPU=0 $(AGAINST_PLAIN) --as-users $(REFERENCES)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

# What the manual's code prints and draws, written into its pages.
outputs: $(VENV)/.dev
	$(BIN)/python -m docs.tools.outputs $(PAGES)
	$(BIN)/python -m docs.tools.notebook

dist: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m hatchling build
	$(BIN)/twine check --strict dist/*

# Where these two variables are set, they slow NumPy and so flatter jaxgmm.
benchmark: $(VENV)/.benchmarks
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

# Coverage of the default intervals in designs that are meant to break the estimators.
hostile: $(VENV)/.examples
	$(BIN)/python -m benchmarks.hostile 500 $(ONLY)

# Whether the warnings on textbook fits are borne out.
textbook: $(VENV)/.examples
	$(BIN)/python -m benchmarks.textbook

# Coverage of the quantile, feedback and VAR estimators where they are well identified.
coverage: $(VENV)/.examples
	$(BIN)/python -m benchmarks.coverage

# Neither needs a card. NVIDIA's libraries take gigabytes, so they have an environment of their own.
PARTS ?= main rewrites others other-rewrites
gpu-rehearsal: .venv-cuda/.installed
	.venv-cuda/bin/python -m benchmarks.gpu $(PARTS) --rehearse --out build/rehearsal

gpu-compile: .venv-cuda/.installed
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.gpu.h100 $(PARTS)

.venv-cuda/.installed: pyproject.toml benchmarks/gpu/requirements.txt
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable . --requirement benchmarks/gpu/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev $(VENV)/.benchmarks $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
