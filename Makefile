PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: book test test-library test-book test-course check lint setup refresh student course lab pdf bench clean

book: setup ## run every chapter and build the site into _build/html
	$(BIN)/rkf book

test: lint ## lint, types, every test, and nbval on the stored chapters
	$(PYTEST)
	$(PYTEST) -q -m "not slow" tests/library --without-numba

test-library: setup ## the tests of rkf alone
	$(PYTEST) tests/library

test-book: setup ## the tests of the chapters and the site alone
	$(PYTEST) tests/companion/book notebooks

test-course: setup ## the tests of the slides, labs and marking alone
	$(PYTEST) tests/companion/course

check: lint ## lint, types and the library's quick tests, in about a minute
	$(PYTEST) -q -m "not slow" tests/library

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

refresh: setup ## remake notebooks/ from book/chapters, and rerun them
	$(BIN)/rkf refresh

student: setup ## the edition without solutions, and blank labs, in _build/student
	$(BIN)/rkf book --student --stored

course: setup ## slides, labs, problem sets and exam, in _build/course; SEED=N, ROUTE=NAME and EDITION=FILE are optional
	$(BIN)/rkf course $(if $(SEED),--seed $(SEED)) $(if $(ROUTE),--route $(ROUTE)) $(if $(EDITION),--file "$(EDITION)")

lab: setup ## open your own copies of the labs and chapters, in my-course, in JupyterLab
	$(BIN)/rkf lab

pdf: setup ## the whole book as _build/book.pdf; needs TeX
	$(BIN)/rkf book --pdf --stored

bench: setup ## speed and memory against other libraries
	$(BIN)/python -m benchmarks

setup: $(READY) ## the project with all its extras, in .venv

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("The locked packages need Python 3.11 to 3.14: make PYTHON=python3.14")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	-$(BIN)/python -m rkf.engine.compiled.loader
	touch $@

clean:
	rm -rf _build
