"""Runs survive being killed, shared and distributed."""

import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import flip_ranks
import long_run
import nbformat
import numpy as np
import pytest
import torch
from conftest import run_python
from long_run import small_runs, toy_split

import deepmorph_nb as dm
from deepmorph_nb.datasets.splits import ImageSet
from deepmorph_nb.experiments.records import read_records
from deepmorph_nb.experiments.runs import Run, run_all
from deepmorph_nb.training import classification
from deepmorph_nb.training.scores import average_accuracy


def unbroken(recipe, out_dir):
    torch.set_num_threads(1)
    (run,) = small_runs(recipe, 1)
    return run, run_all([run], out_dir, "cpu")[0]


@pytest.mark.parametrize("recipe", ["paper", "modern"])
@pytest.mark.slow
def test_a_run_killed_in_the_middle_of_a_save_resumes_to_the_same_bits(recipe, tmp_path):
    run, expected = unbroken(recipe, tmp_path / "whole")
    killed = subprocess.run([sys.executable, long_run.__file__, tmp_path / "broken", recipe, "1", "3"])
    assert killed.returncode == -signal.SIGKILL
    assert run_python(long_run.__file__, tmp_path / "broken", recipe, 1).count("epoch") == 2
    (resumed,) = read_records(tmp_path / "broken")
    assert all(resumed[key] == expected[key] for key in ("history", "confusion", "best_epoch"))
    weights = [run.fitted(tmp_path / name).network_.state_dict() for name in ("whole", "broken")]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert not list(resumed["folder"].glob(".partial*"))


def test_a_late_nan_keeps_the_best_validated_weights(tmp_path, monkeypatch):
    (run,), rates = small_runs("paper", 1), classification.set_rates

    def break_late(optimizer, recipe, done):
        rates(optimizer, recipe, done)
        optimizer.param_groups[0]["lr"] *= float("nan") if done > 0.75 else 1

    monkeypatch.setattr(classification, "set_rates", break_late)
    with pytest.warns(UserWarning, match="diverged in epoch 4.*are kept"):
        (record,) = run_all([run], tmp_path, "cpu")
    assert (record["status"], record["diverged_in_epoch"], len(record["history"])) == ("diverged", 4, 3)
    model, (images, labels) = run.for_parts(run.fitted(tmp_path)), run.split.validation
    kept = average_accuracy(labels, model.predict(images))
    assert kept == pytest.approx(max(epoch["validation"] for epoch in record["history"]), abs=1e-3)
    assert record["average_accuracy"] is not None and all(
        weight.isfinite().all() for weight in model.network_.parameters()
    )


def test_a_record_names_the_back_end_that_ran(tmp_path):
    with dm.backend("portable"):
        (record,) = run_all(small_runs("paper", 1, epochs=1), tmp_path, "cpu")
    assert record["backends"] == ["portable"]


@pytest.mark.slow
def test_processes_share_an_out_dir_without_repeating_work(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        logs = list(pool.map(lambda _: run_python(long_run.__file__, tmp_path, "paper", 4), range(2)))
    assert "".join(logs).count("epoch") == 4 * 4
    assert [record["seed"] for record in read_records(tmp_path)] == [0, 1, 2, 3]


def on_two_ranks(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    run_python(*torchrun, *arguments, GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0")


@pytest.mark.slow
def test_a_flip_layer_on_two_ranks_learns_as_on_one(tmp_path):
    on_two_ranks(flip_ranks.__file__, tmp_path)
    ranks, expected = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)], flip_ranks.trained()
    torch.testing.assert_close(*ranks, rtol=0, atol=0)
    torch.testing.assert_close(ranks[0], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_two_processes_over_gloo_match_one(tmp_path):
    run, expected = unbroken("paper", tmp_path / "one")
    on_two_ranks(long_run.__file__, tmp_path / "two", "paper", 1)
    (shared,) = read_records(tmp_path / "two")
    assert shared["hardware"]["processes"] == 2
    losses = [[epoch["loss"] for epoch in record["history"]] for record in (shared, expected)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-3)
    torch.testing.assert_close(
        *(run.fitted(tmp_path / n).network_.state_dict() for n in ("one", "two")), rtol=0, atol=1e-3
    )


def test_any_other_setting_or_data_gets_another_folder():
    (run,), pixels, labels = small_runs("paper", 1), *long_run.toy_images()[:2]
    pixels[-1, 0, 0, 0] += 1
    changed = ImageSet(pixels, labels, list("abc")).split("toy", np.split(np.arange(60), [37, 48]), **run.split.scaling)
    others = [*small_runs("paper", 1, epochs=5), *small_runs("paper", 1, mirror=True), small_runs("paper", 2)[1]]
    others += [Run(run.estimator, changed), Run(dm.ImageClassifier("convnet", recipe="paper", epochs=4), toy_split())]
    assert len({each.folder("") for each in (run, *others)}) == 6
    assert small_runs("paper", 1)[0].folder("") == run.folder("")


@pytest.mark.slow
def test_under_papermill_a_bar_is_a_few_lines_and_compiling_is_announced_once(tmp_path):
    code = """
import time, numpy as np, deepmorph_nb as dm
from deepmorph_nb import progress
progress.FIRST_PAUSE = 0.1
for _ in progress.progress_bar(range(200), "Waiting", delay=0):
    time.sleep(0.01)
dm.reconstruction(np.zeros(3), np.ones(3)), dm.reconstruction(np.zeros(3, int), np.ones(3, int));
"""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel), tmp_path / "a.ipynb"
    )
    run_python("-m", "papermill", "a.ipynb", "b.ipynb", cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    printed = "".join(output.text for output in nbformat.read(tmp_path / "b.ipynb", 4).cells[0].outputs)
    assert "\r" not in printed and 2 <= printed.count("Waiting") <= 8 and printed.count("compiling kernels") == 1
