"""`make paper` and `make gpu-check`."""

import os
import subprocess
import sys

import pytest
import torch
from conftest import ROOT, write_images

from deepmorph_nb.experiments import gpu_check, gpu_kernels, jobs, paper_tables
from deepmorph_nb.experiments.records import read_record, read_records

OTHERS = ",".join(name for name in jobs.JOBS if name != "whu_rs19")
TINY = "-p epochs 1 -p folds 1 -p image_size 16 -p methods deepmorphnet"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEEPMORPH_STRICT", "0")
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


def paper(options):
    paper_tables.main(["--notebooks", str(ROOT / "nbs"), *options.split()])


@pytest.mark.parametrize(
    "options, message",
    [
        ("", "No usable GPU(.|\n)*DEVICE=cpu"),
        ("-p device auto", "No usable GPU"),
        ("--device cpu", "Put it at data/pavia_centre/Pavia.mat(.|\n)*SKIP=pavia_university,"),
        ("--device cpu -p epoch 1", "Unknown parameter 'epoch'"),
        ("--device cpu --skip whu", "Unknown name in SKIP"),
    ],
)
def test_what_is_missing_stops_it_before_any_training(options, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        paper(options)
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_it_goes_on_after_a_failure_and_then_reports_it(tmp_path):
    write_images(tmp_path / "data/whu_rs19", ["a", "b"])
    command = [sys.executable, "-m", paper_tables.__name__, "--device", "cpu"]
    options = ["--notebooks", ROOT / "nbs", "--skip", OTHERS.replace("synthetic,", ""), *TINY.split()]
    result = subprocess.run([*command, *options], capture_output=True, text=True, env=os.environ, timeout=400)
    assert result.returncode == 1 and "Failed: synthetic." in result.stderr  # it has no method of that name
    assert result.stdout.startswith("Device: ") and "Estimated time" in result.stdout
    (record,) = read_records(tmp_path / "runs/paper")
    assert (record["recipe"], record["backends"]) == ("paper_augmented", ["numba"])
    assert (tmp_path / "runs/paper/figures/table2_aerial.csv").exists()


def test_gpu_check_needs_a_gpu_and_records_each_failure(monkeypatch, capsys, tmp_path):
    for arguments, message in (([], "No usable GPU"), (["--device", "cpu"], "TRITON_INTERPRET")):
        with pytest.raises(SystemExit, match=message):
            gpu_check.main(arguments)
    monkeypatch.setattr(gpu_check, "interpreted", lambda _: True)  # but Triton's is off, so its cases fail
    with pytest.raises(SystemExit, match="1"):
        gpu_check.main(["--device", "cpu", "--shrink", "14"])
    rows = read_record(tmp_path / "runs/gpu_check.json")["rows"]
    failed = [row["Work"] for row in rows if row["Passed"] is False]
    assert [name for name in failed if not name.startswith("kernels: ")] == list(gpu_kernels.CASES)
    assert "kernels: layer" in failed
    assert {row["Figure"] for row in rows if row["Work"].startswith("graph: ")} == {"not run"}
    printed = capsys.readouterr().out
    assert all(f"; {peer} " in printed for peer in ("the ConvNet", "two max_pool2d", "MONAI", "ours on the CPU"))
