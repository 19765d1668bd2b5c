"""`make paper` and `make gpu-check`."""

import os
import subprocess
import sys

import pytest
import torch
from conftest import ROOT, write_images

from deepmorph_nb.experiments import full_run, gpu_check
from deepmorph_nb.experiments.records import read_records

OTHERS = ",".join(name for name in full_run.JOBS if name != "whu_rs19")
TINY = "-p epochs 1 -p folds 1 -p image_size 16 -p methods deepmorphnet"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEEPMORPH_STRICT", "0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


def paper(options):
    full_run.main(["--notebooks", str(ROOT / "nbs"), *options.split()])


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
    command = [sys.executable, "-c", "from deepmorph_nb.experiments.full_run import main; main()", "--device", "cpu"]
    options = ["--notebooks", ROOT / "nbs", "--skip", OTHERS.replace("synthetic,", ""), *TINY.split()]
    result = subprocess.run([*command, *options], capture_output=True, text=True, env=os.environ, timeout=400)
    assert result.returncode == 1 and "Failed: synthetic." in result.stderr  # it has no method of that name
    assert result.stdout.startswith("Device: ") and "Estimated time" in result.stdout
    (record,) = read_records(tmp_path / "runs/paper")
    assert (record["recipe"], record["backends"]) == ("paper_augmented", ["numba"])
    assert (tmp_path / "runs/paper/figures/table2_aerial.csv").exists()


def test_gpu_check_needs_a_gpu_and_reports_each_failure(monkeypatch, capsys):
    with pytest.raises(SystemExit, match="No usable GPU"):
        gpu_check.main()
    monkeypatch.setattr(gpu_check, "check_gpu", lambda device: "none")
    monkeypatch.setattr(gpu_check, "step_seconds", lambda *_: 0.5)
    with pytest.raises(SystemExit, match="1"):
        gpu_check.main("cpu")
    printed = capsys.readouterr().out
    assert printed.count("FAILED") == len(gpu_check.CASES) and "1.0 times the ConvNet's" in printed
