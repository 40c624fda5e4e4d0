# Every target sets up .venv from the pinned versions in requirements.txt by itself.
BIN := .venv/bin
READY := .venv/.ready
WHEEL_PYTHON := 3.13

.PHONY: demo paper test test-wheel test-lowest notebooks bench calibrate pins

demo: $(READY)
	$(BIN)/senbd compare sp_defaults --count speculative_grade --at-risk speculative_issuers \
		--horizon 1 --seed 1 --report report.html

# The paper's own comparison, on its own years.
paper: $(READY)
	$(BIN)/senbd compare sp_defaults --end 2020 --model senbd,hawkes,nbd --seed 1

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The wheel under another Python, away from the checkout, with nothing compiled yet.
test-wheel: $(READY)
	set -e; python=$$(scripts/find-python $(WHEEL_PYTHON)); \
	away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir "$$away" .; \
	"$$python" -m venv "$$away/venv"; \
	"$$away/venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
		--constraint requirements.txt "$$away"/*.whl; \
	cp scripts/one_of_each.py "$$away"; cd "$$away"; \
	NUMBA_CACHE_DIR="$$away/numba" PYTENSOR_FLAGS="base_compiledir=$$away/pytensor" \
		venv/bin/python one_of_each.py

# The tests, with the oldest version that pyproject.toml admits of each dependency, indirect ones
# too. The tools of the tests are the newest that fit. Old versions use names that are deprecated.
test-lowest: $(READY)
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip compile --quiet pyproject.toml --python .venv-lowest --resolution lowest \
		--only-binary :all: --no-header --no-annotate > .venv-lowest/oldest.txt
	@# Jupyter and hatchling, which the tests run, need these two newer.
	grep -vE '^(six|packaging)==' .venv-lowest/oldest.txt > .venv-lowest/bounds.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --constraints .venv-lowest/bounds.txt \
		--compile-bytecode --editable '.[dev]'
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -W ignore::DeprecationWarning $(TESTS)

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py --store

bench: $(READY) .venv-stan/.ready
	$(BIN)/python -m benchmarks.speed --stan-python .venv-stan/bin/python
	$(BIN)/python -m benchmarks.block
	$(BIN)/python -m benchmarks.waits
	$(BIN)/python -m benchmarks.backend
	$(BIN)/python -m benchmarks.many_series
	$(BIN)/python -m benchmarks.many_series --series 200 --verdict
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.reading

calibrate: $(READY)
	$(BIN)/python -m calibration

# After a change to the dependencies in pyproject.toml.
pins: $(READY)
	$(BIN)/uv pip compile --quiet pyproject.toml --extra dev --universal --python-version 3.12 \
		--no-header --no-annotate --output-file requirements.txt

$(READY): requirements.txt pyproject.toml
	@test -x $(BIN)/pip || { python=$$(scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-compile \
		--requirement requirements.txt
	@# pip would compile on one core, and the libraries' own tests too.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --editable .
	@touch $@

# PyStan has an environment of its own, so that it stays out of the project's dependencies.
.venv-stan/.ready: benchmarks/requirements-stan.txt
	@python=$$(scripts/find-python) && "$$python" -m venv .venv-stan
	.venv-stan/bin/pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
