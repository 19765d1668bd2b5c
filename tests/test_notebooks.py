"""Every experiment notebook, through papermill, at a tiny budget."""

import subprocess
import sys
from contextlib import chdir, nullcontext
from pathlib import Path

import in_process  # noqa: F401
import nbformat
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, made_up_scene, write_images
from papermill import PapermillExecutionError, execute_notebook
from PIL import Image

from deepmorph_nb.experiments.design_search import search_table
from deepmorph_nb.experiments.measurements import measurement_table
from deepmorph_nb.experiments.published import PAPER
from deepmorph_nb.experiments.records import read_records

pytestmark = pytest.mark.slow


def papermill(name, cwd, succeeds=True, in_a_kernel=False, **parameters):
    """What the notebook printed, or its error. The command line and a kernel of its own cost ten seconds more."""
    path = ROOT / "nbs" / f"{name}.ipynb"
    (cwd / "data").mkdir(exist_ok=True)  # or the project's own downloads would be found
    if in_a_kernel:
        options = [str(part) for pair in parameters.items() for part in ("-p", *pair)]
        command = [Path(sys.executable).with_name("papermill"), path, "out.ipynb", *options]
        result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600)
        assert (result.returncode == 0) == succeeds, result.stderr[-3000:]
    else:
        values = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
        with chdir(cwd), nullcontext() if succeeds else pytest.raises(PapermillExecutionError):
            execute_notebook(path, "out.ipynb", values, engine_name="in_process", progress_bar=False)
    outputs = [output for cell in nbformat.read(cwd / "out.ipynb", 4).cells for output in cell.get("outputs", [])]
    return "".join(output.get("text", output.get("evalue", "")) for output in outputs)


def test_synthetic(tmp_path):
    printed = papermill("30_synthetic", tmp_path, samples=20, image_size=24, epochs=1, seed=3)
    records = read_records(tmp_path / "runs")
    assert len(records) == 8 and {(record["epochs"], record["seed"]) for record in records} == {(1, 3)}
    assert "DeepMorphSynNet" in printed and (tmp_path / "runs/rectangle/opening.png").exists()


def test_aerial_on_a_folder_laid_out_like_whu_rs19_and_its_report(tmp_path):
    write_images(tmp_path / "data/whu_rs19/RSDataset", ["Beach", "Park", "footballField"])
    papermill("35_aerial", tmp_path, dataset="whu_rs19", budget="paper", epochs=1, folds="2,", image_size=16)
    records = read_records(tmp_path / "runs")
    assert sorted(record["method"] for record in records) == sorted(PAPER["whu_rs19"])
    assert {(record["fold"], *record["samples"].values()) for record in records} == {(2, 9, 3, 3)}

    papermill("90_report", tmp_path, results_dir="runs", out_dir="report")
    verdicts = pd.read_csv(tmp_path / "report/studies/verdicts_aerial.csv")
    judged = verdicts[verdicts["Verdict"] != "not run"]
    assert (
        judged[["Data", "Verdict"]].to_numpy().tolist() == [["WHU-RS19", "inconclusive"]] * 6
    )  # one fold decides nothing
    assert judged["Recipe and budget"].str.startswith("paper's recipe").all()
    assert (tmp_path / "report/figure10_feature_maps_whu_rs19.png").exists()


def test_pavia_falls_back_to_indian_pines_and_says_so(tmp_path):
    printed = papermill("40_pavia", tmp_path, in_a_kernel=True, methods="deepmorphnet", epochs=1, window=5)
    (record,) = read_records(tmp_path / "runs")
    assert (record["dataset"], record["samples"]["train"]) == ("indian_pines", 1000)
    assert "uses the Indian Pines scene instead" in printed and "Maps: runs/indian_pines/maps.png" in printed


def test_pavia_on_own_files(tmp_path):
    for name, array in zip(("field", "truth"), made_up_scene()):
        np.save(tmp_path / name, array)
    papermill("40_pavia", tmp_path, cube="field.npy", labels="truth.npy", recipe="modern", epochs=2, window=5)
    found = {(r["dataset"], r["method"], r["recipe"], *r["classes"]) for r in read_records(tmp_path / "runs")}
    assert found == {("field", method, "modern", "1", "10", "11") for method in ("convnet", "deepmorphnet")}


@pytest.mark.parametrize(
    "parameters, message",
    [({"scene": "pavia_centre"}, "Put it at data/pavia_centre/Pavia.mat"), ({"epoch": 1}, "Unknown parameter 'epoch'")],
)
def test_mistakes_stop_the_notebook(tmp_path, parameters, message):
    assert message in papermill("40_pavia", tmp_path, succeeds=False, in_a_kernel="epoch" in parameters, **parameters)
    assert not (tmp_path / "runs").exists()


def test_a_sweep_of_an_own_network_on_validation_pixels(tmp_path):
    (tmp_path / "swept.py").write_text(
        "from torch import nn\ndef Net(n, c, s):\n    return nn.Sequential(nn.Flatten(), nn.Linear(c * s * s, n))"
    )
    given = {"methods": ["swept:Net"], "split": "validation", "window": 5, "epochs": "1", "per_class": 10}
    papermill("40_pavia", tmp_path, settings=[{"learning_rate": "1e-3"}, {}], **given)
    assert "Reused 1 of 2" in papermill("40_pavia", tmp_path, components=[3, 6], **given)
    table = pd.read_csv(tmp_path / "runs/indian_pines/classes.csv")
    differences = ("3, learning rate 0.01", "3, learning rate 0.001", "6, learning rate 0.01")
    assert set(table) == {"Class", "Train", "Test", *(f"swept:Net, components {text}" for text in differences)}


def test_learned_or_frozen_and_its_report(tmp_path):
    for name, array in zip(("field", "truth"), made_up_scene()):
        np.save(tmp_path / name, array)
    write_images(tmp_path / "tiles", ["a", "b"])
    data = {"cube": "field.npy", "labels": "truth.npy", "window": 5, "images": "tiles", "image_size": 16}
    printed = papermill("51_learned_or_frozen", tmp_path, budget="paper", epochs=1, seeds=1, folds=2, **data)
    assert "correlation between the runs" in printed
    wide, narrow = 1 + 2, 6 + 2
    assert len(read_records(tmp_path / "runs")) == 4 * wide + 2 * narrow

    papermill("91_beyond", tmp_path, results_dir="runs", out_dir="report")
    gaps = pd.read_csv(tmp_path / "report/beyond_learned_or_frozen.csv")
    pairs = gaps["Difference"].str.extract(r"(\d+) pair")[0].astype(int)
    assert list(zip(gaps["Data"], pairs)) == [("field", 1), ("field", 6), ("tiles", 2), ("tiles", 2)]


def test_ladder(tmp_path):
    write_images(tmp_path / "tiles", ["a", "b"])
    papermill("54_ladder", tmp_path, train=True, images="tiles", epochs=1, image_size=16)
    records = read_records(tmp_path / "runs")
    assert len(records) == 12 and {record["details"]["split"] for record in records} == {"validation"}


def test_design_search(tmp_path):
    write_images(tmp_path / "tiles", ["a", "b"])
    papermill("55_design_search", tmp_path, train=True, images="tiles", epochs=1, image_size=16)
    records = read_records(tmp_path / "runs")
    assert "not run" not in search_table(records).to_numpy()
    assert {record["details"]["split"] for record in records} == {"validation"}


def test_spatial_split(tmp_path):
    papermill("53_spatial_split", tmp_path, methods="convnet", epochs=1, seeds=1, window=5)
    overlap = {record["details"]["split"]: record["details"]["overlap"] for record in read_records(tmp_path / "runs")}
    assert overlap["disjoint"] == 0 < overlap["random"]


def test_segmentation_on_own_folders_and_one_footprint(tmp_path):
    rng = np.random.default_rng(0)
    for folder in ("pictures", "truth"):
        (tmp_path / folder).mkdir()
    for number in range(5):
        mask = rng.random((16, 16 + number)) < 0.02
        Image.fromarray(np.uint8(rng.integers(90, size=mask.shape) + 150 * mask)).save(
            tmp_path / f"pictures/{number}.png"
        )
        Image.fromarray(mask).save(tmp_path / f"truth/{number}_gt.png")
    own = {"images": "pictures", "masks": "truth", "epochs": 1}
    printed = papermill("45_segmentation", tmp_path, budget="paper", seeds=2, changes='{"steps": 2}', **own)
    assert "3 training and 2 test images" in printed and "2 pairs" in printed and "ACM" not in printed
    assert (tmp_path / "runs/pictures/predictions.png").exists()
    assert "0 of 624 pixels differ" in papermill("45_segmentation", tmp_path, methods="one_unit", **own)
    assert len(read_records(tmp_path / "runs")) == 5
    del own["epochs"]
    printed = papermill("47_few_labels", tmp_path, labelled="1,3", limits=0.05, changes='{"steps": 1}', **own)
    assert "Features and forest" in printed and (tmp_path / "runs/few_labels.png").exists()
    assert len(read_records(tmp_path / "runs")) == 5 + 2 * 3 + 2


def test_benchmarks(tmp_path):
    sections = ["training", "depthwise", "boxes", "disks", "gradient", "fixed", "reconstruction", "scene", "limits"]
    sections += ["busy", "segmenter", "heights", "losses", "small", "threads_used"]
    papermill("60_benchmarks", tmp_path, sections=",".join(sections), rounds=1, shrink=14, threads=1)
    assert all(len(measurement_table(tmp_path / f"runs/benchmarks/{name}.json")) for name in sections)


def test_your_data(tmp_path):
    assert "Git LFS pointer" in papermill("70_your_data", tmp_path, epochs=1)


def test_footprint_trials(tmp_path):
    papermill("60_benchmarks", tmp_path, sections="footprints", threads=1, trials=2, noisy_trials=1)
    assert set(measurement_table(tmp_path / "runs/benchmarks/footprints.json")["Exact"]) == {"2 of 2"}


def test_committed_tables_follow_from_the_committed_records(tmp_path):
    for report, out_dir in (("90_report", "figures"), ("91_beyond", "figures/beyond")):
        papermill(report, tmp_path, results_dir=ROOT / "data/results", out_dir=out_dir)
    ours, committed = (
        {str(path.relative_to(root)): path for path in root.glob("figures/**/*.*")} for root in (tmp_path, ROOT)
    )
    assert {*ours, "figures/README.md"} == set(committed), "Run `make figures`."
    for name in (name for name in ours if name.endswith(".csv")):
        assert ours[name].read_bytes() == committed[name].read_bytes(), "Run `make figures`."
