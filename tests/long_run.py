"""A small experiment for test_long_runs.py: `python long_run.py OUT_DIR RECIPE SEEDS [die at this save]`."""

import os
import signal
import sys

import numpy as np
import torch

from deepmorph_nb.experiments.runs import Run, run_all
from deepmorph_nb.inputs.samples import Images, Task
from deepmorph_nb.training import loop
from deepmorph_nb.training.recipes import get_recipe


def small_runs(recipe, seeds):
    labels = np.arange(60) % 3
    pixels = np.random.default_rng(0).normal(labels[:, None, None, None] / 4, size=(60, 2, 12, 12))
    parts = [Images(pixels, p, labels[p], np.zeros(2), np.ones(2)) for p in np.split(np.arange(60), [37, 48])]
    task = Task("toy", ["a", "b", "c"], *parts)
    return [Run(task, "deepmorphnet", get_recipe(recipe, "images", 4), seed) for seed in range(seeds)]


def die_while_saving(number):
    saves, save = [], torch.save

    def half_save(state, path):
        save(state, path)
        saves.append(path)
        if len(saves) == number:
            os.truncate(path, 1000)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save, loop._pause_after = half_save, lambda *_: 0


if __name__ == "__main__":
    out_dir, recipe, seeds, *fatal_save = sys.argv[1:]
    if fatal_save:
        die_while_saving(int(fatal_save[0]))
    fit_epoch = loop._finish_epoch
    loop._finish_epoch = lambda *arguments: (print("epoch"), fit_epoch(*arguments))
    torch.set_num_threads(1)
    run_all(small_runs(recipe, int(seeds)), out_dir, "cpu")
