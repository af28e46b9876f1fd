PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: book test setup refresh student pdf bench clean

book: setup ## run every chapter and build the site into _build/html
	$(BIN)/rkf book

test: setup ## lint, types, pytest, and nbval on the stored chapters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

refresh: setup ## rerun the chapters and store their outputs in notebooks/
	$(BIN)/rkf refresh

student: setup ## the edition without solutions, and blank labs, in _build/student
	$(BIN)/rkf book --student --stored

pdf: setup ## the whole book as _build/book.pdf; needs TeX
	$(BIN)/rkf book --pdf --stored

bench: setup ## speed and memory against other libraries
	$(BIN)/python -m benchmarks

setup: $(READY) ## the project with all its extras, in .venv

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

clean:
	rm -rf _build
