PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PAPERMILL := $(BIN)/papermill --log-level WARNING --no-progress-bar --stdout-file - --stderr-file -
# The tour and the notebooks in subfolders. tests/test_notebooks.py runs the others through papermill.
LIBRARY := '^[012]'
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
PAPER_DIR ?= runs/paper
DEVICE ?= cuda
DATA_DIR ?= data

.PHONY: run lint check test docs lab export outputs figures paper gpu-check

# Spinning threads suffer beside other work.
run lab: export OMP_WAIT_POLICY ?= PASSIVE

run: $(READY)
	@mkdir -p runs
	$(PAPERMILL) nbs/40_pavia.ipynb runs/40_pavia.ipynb $(PARAMETERS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check test: export DEEPMORPH_OFFLINE = 1
check test: export OMP_NUM_THREADS = 1

check: lint
	$(PYTEST) -m 'not slow'

test: lint
	CUDA_VISIBLE_DEVICES= $(BIN)/nbdev-test --n-workers 2 --file-re $(LIBRARY)
	$(PYTEST)

docs: $(READY)
	$(BIN)/python docs/build_site.py

lab: $(READY)
	$(BIN)/jupyter-lab --allow-root --notebook-dir . nbs/00_tour.ipynb $(PARAMETERS)

export: $(READY)
	$(BIN)/ruff format .
	$(BIN)/nbdev-clean
	$(BIN)/nbdev-export

# NOTEBOOKS="nbs/00_tour.ipynb nbs/paper" takes only those. DATA_DIR holds the data behind the committed records.
outputs: $(READY)
	$(BIN)/python docs/store_outputs.py --data-dir '$(DATA_DIR)' $(NOTEBOOKS)
	$(BIN)/nbdev-clean

figures: $(READY)
	@mkdir -p runs
	$(PAPERMILL) nbs/90_report.ipynb runs/90_report.ipynb -p out_dir figures
	$(PAPERMILL) nbs/91_beyond.ipynb runs/91_beyond.ipynb -p out_dir figures/beyond
	$(BIN)/python docs/generate.py

# DEVICE=cpu trains without a GPU, and SKIP=whu_rs19,pavia_centre without those data sets.
paper: $(READY)
	@$(BIN)/python -m deepmorph_nb.experiments.paper_tables --notebooks nbs \
		--device '$(DEVICE)' --skip '$(SKIP)' --out-dir '$(PAPER_DIR)' $(PARAMETERS)

gpu-check: $(READY)
	@$(BIN)/python -m deepmorph_nb.experiments.gpu_check --device '$(DEVICE)'

$(READY): settings.ini constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[notebooks,onnx,benchmarks,dev]'
	@touch $@
