"""A small experiment for test_runs.py: `python long_run.py OUT_DIR RECIPE SEEDS [die at this save]`."""

import os
import signal
import sys

import numpy as np
import torch
from released.make import toy_images

import deepmorph_nb as dm
from deepmorph_nb.datasets.splits import ImageSet
from deepmorph_nb.experiments.runs import Run, run_all
from deepmorph_nb.training import loop


def toy_split():
    pixels, labels, cuts = toy_images()
    zeros = np.zeros(3, np.float32)
    return ImageSet(pixels, labels, list("abc")).split("toy", np.split(np.arange(60), cuts), zeros, zeros + 1)


def small_runs(recipe, seeds, **changes):
    return [
        Run(dm.ImageClassifier(recipe=recipe, epochs=4, seed=seed), toy_split(), **changes) for seed in range(seeds)
    ]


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
