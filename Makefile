PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PAPERMILL := $(BIN)/papermill --log-level WARNING --no-progress-bar --stdout-file - --stderr-file -
# The tour and the notebooks in subfolders. tests/test_experiments.py runs the others through papermill.
LIBRARY := '^[012]'
PAPER_DIR ?= runs/paper
PAPER := -p budget paper -p out_dir $(PAPER_DIR) $(PARAMETERS)

.PHONY: run test lab export figures paper

run: $(READY)
	@mkdir -p runs
	$(PAPERMILL) nbs/40_pavia.ipynb runs/40_pavia.ipynb $(PARAMETERS)

test: export DEEPMORPH_OFFLINE = 1
test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/nbdev-test --n-workers 2 --file-re $(LIBRARY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

lab: $(READY)
	$(BIN)/jupyter-lab --allow-root --notebook-dir . nbs/00_tour.ipynb $(PARAMETERS)

export: $(READY)
	$(BIN)/ruff format .
	$(BIN)/nbdev-export

figures: $(READY)
	@mkdir -p runs
	$(PAPERMILL) nbs/90_report.ipynb runs/90_report.ipynb -p out_dir figures

# A data set that fails to download does not stop the others: the report then says "not run".
paper: $(READY)
	@mkdir -p $(PAPER_DIR)
	$(PAPERMILL) nbs/30_synthetic.ipynb $(PAPER_DIR)/synthetic.ipynb $(PAPER)
	-$(PAPERMILL) nbs/40_pavia.ipynb $(PAPER_DIR)/pavia_university.ipynb -p scene pavia_university $(PAPER)
	-$(PAPERMILL) nbs/40_pavia.ipynb $(PAPER_DIR)/pavia_centre.ipynb -p scene pavia_centre $(PAPER)
	-$(PAPERMILL) nbs/35_aerial.ipynb $(PAPER_DIR)/ucmerced.ipynb -p dataset ucmerced $(PAPER)
	-$(PAPERMILL) nbs/35_aerial.ipynb $(PAPER_DIR)/whu_rs19.ipynb -p dataset whu_rs19 $(PAPER)
	-$(PAPERMILL) nbs/51_learned_or_frozen.ipynb $(PAPER_DIR)/learned_or_frozen.ipynb -p scene pavia_university $(PAPER)
	$(PAPERMILL) nbs/90_report.ipynb $(PAPER_DIR)/report.ipynb -p results_dir $(PAPER_DIR) -p out_dir $(PAPER_DIR)/figures

$(READY): settings.ini constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[notebooks,vectors,onnx,benchmarks,dev]'
	@touch $@
