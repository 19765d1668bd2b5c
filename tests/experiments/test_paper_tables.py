"""The commands for a GPU node, on a machine that lacks the libraries for maps, downloads and notebooks."""

import os
import time

import numpy as np
import pytest
import tifffile
from conftest import ROOT, run_python

import deepmorph_nb as dm
from deepmorph_nb.datasets.aerial import fold_split, load_aerial
from deepmorph_nb.experiments import paper_tables
from deepmorph_nb.experiments.records import read_records
from deepmorph_nb.experiments.runs import Run

HIDDEN = ["rasterio", "affine", "shapely", "geopandas", "pooch", "tenacity", "requests", "papermill", "bs4", "IPython"]
TINY = "--datasets ucmerced --methods convnet,deepmorphnet --folds 1 --image-size 12 --epochs 3 --device cpu"


@pytest.fixture(autouse=True)
def with_tiffs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEEPMORPH_STRICT", "0")
    for number, image in enumerate(np.random.default_rng(0).integers(256, size=(10, 14, 14, 3), dtype=np.uint8)):
        (folder := tmp_path / "data/ucmerced" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / f"{number}.tif", image, photometric="rgb", metadata=None)


@pytest.mark.slow
def test_two_workers_leave_the_notebooks_own_runs(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({HIDDEN}))")
    path = os.pathsep.join(map(str, [tmp_path, ROOT]))
    printed = run_python("-m", paper_tables.__name__, *TINY.split(), "--jobs", 2, cwd=tmp_path, PYTHONPATH=path)
    split = fold_split(*load_aerial("ucmerced", "data", 12), 1)
    runs = [
        Run(dm.ImageClassifier(name, recipe="paper_augmented", epochs=3), split) for name in ("convnet", "deepmorphnet")
    ]
    assert "2 of 2 runs are finished" in printed
    assert {record["folder"] for record in read_records("runs/paper")} == {run.folder("runs/paper") for run in runs}


def test_a_run_that_is_out_of_time_resumes_to_the_same_result(monkeypatch, capsys, tmp_path):
    paper_tables.main([*TINY.split(), "--out-dir", "whole"])
    with monkeypatch.context() as patched:
        clock = type("Late", (), {"time": lambda: time.time() + 10**6, "perf_counter": time.perf_counter})
        clock.process_time = time.process_time
        patched.setattr("deepmorph_nb.training.loop.time", clock)
        paper_tables.main([*TINY.split(), "--minutes", "60"])
    assert "0 of 2 runs are finished" in capsys.readouterr().out and len(list(tmp_path.rglob("checkpoint.pt"))) == 1
    paper_tables.main(TINY.split())
    resumed, whole = ([record["history"] for record in read_records(name)] for name in ("runs", "whole"))
    assert resumed == whole and len(whole) == 2


@pytest.mark.parametrize(
    "more, message", [("--datasets pavia_centre", "Put it at"), ("--methods cnn", "Unknown method")]
)
def test_what_is_missing_stops_it_at_once(more, message):
    with pytest.raises(SystemExit, match=f"Nothing was started(.|\n)*{message}"):
        paper_tables.main([*TINY.split(), *more.split()])


def test_the_tuned_networks_run_at_their_own_budget_unless_methods_are_named(monkeypatch):
    planned = []
    monkeypatch.setattr(paper_tables, "run_all", lambda runs, *_: planned.extend(runs))
    paper_tables.main("--datasets ucmerced --folds 1 --image-size 12 --device cpu".split())
    epochs = {run.method: run.recipe.epochs for run in planned}
    assert (len(epochs), epochs["deepmorphnet"], epochs["deepmorphnet_plus"], epochs["convnet_plus"]) == (
        11,
        2000,
        125,
        125,
    )
