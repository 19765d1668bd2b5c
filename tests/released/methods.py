"""Pins each method's run, with a release installed. In `tests/`: `python -m released.methods released/COMMIT`."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from long_run import toy_split
from released.make import drawings

import deepmorph_nb as dm
from deepmorph_nb.datasets.segmentation import Pairs, mask_split
from deepmorph_nb.experiments.runs import Run
from deepmorph_nb.training import loop

CLASSIFIERS = """static_se convnet premorph_convnet depth_convnet morphon dmnn deepmorphnet convnet_sk deepmorphnet_sk
    deepmorphnet_frozen deepmorphnet_norm deepmorphnet_plus convnet_plus hybrid""".split()
SEGMENTERS = """multiscale_morphnet multiscale_frozen multiscale_depthwise dense_morphnet dense_frozen dense_shapes
    one_unit unet""".split()


def pinned_runs():
    """A run of each method and recipe, under a name."""
    images = toy_split()
    for method in CLASSIFIERS:
        for recipe in ("paper", "paper_augmented", "modern"):
            yield f"{method} {recipe}", Run(dm.ImageClassifier(method, recipe=recipe, seed=3), images)
    picture, masks = drawings()
    pairs = [(picture, masks["colours"])]
    for method in SEGMENTERS:
        yield method, Run(dm.Segmenter(method, seed=3), mask_split("toy", Pairs(pairs, pairs)))


def weight_summary(network):
    """A number that any change of a weight, or of their order, moves."""
    weights = torch.cat([weight.detach().flatten() for weight in network.parameters()]).double()
    return float(weights @ torch.arange(len(weights)).double().cos())


def default_fit(checkpoint):
    """A short fit of the default segmenter, whose labels choose its view."""
    rng = np.random.default_rng(0)
    spots = np.kron(rng.random((32, 32)) < 0.02, np.ones((3, 3), bool))
    picture = rng.normal(100, 4, spots.shape) + 80 * spots
    return dm.Segmenter(epochs=2, settings={"steps": 20}).fit(picture, spots, checkpoint=checkpoint)


def in_varied_light(count):
    """Small pictures of spots, each on a ground of another brightness, and their masks."""
    rng = np.random.default_rng(0)
    spots = np.kron(rng.random((count, 10, 10)) < 0.02, np.ones((3, 3), bool))
    return rng.uniform(40, 140, (count, 1, 1)) + rng.normal(0, 3, spots.shape) + 100 * spots, spots


def many_fit(checkpoint):
    """The same on so many pictures that later releases choose another view."""
    return dm.Segmenter(epochs=2, settings={"steps": 20}).fit(*in_varied_light(100), checkpoint=checkpoint)


def write_checkpoint(out, name, fit):
    save = loop.save_checkpoint

    def keep_the_first(path, *state):
        size = save(path, *state)
        if len(state[-1].history) == 1:
            shutil.copy(path, out / f"masks/{name}_fit.pt")
        return size

    loop.save_checkpoint = keep_the_first
    loop._pause_after = lambda *_: 0
    model = fit(out / "fit.pt")
    loop.save_checkpoint = save
    np.save(out / f"masks/{name}_losses.npy", [epoch["loss"] for epoch in model.history_])


if __name__ == "__main__":
    out = Path(sys.argv[1])
    pins = {}
    for name, run in pinned_runs():
        pins[name] = [run.folder("runs").name, run.signature, round(weight_summary(run.new_network()), 4)]
    lines = [f" {json.dumps(name)}: {json.dumps(pin)}" for name, pin in pins.items()]
    (out / "methods.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_checkpoint(out, "default", default_fit)
    write_checkpoint(out, "many", many_fit)
