"""A run or a checkpoint is taken up by the same fit, and by no other."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from long_run import toy_split
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.datasets.segmentation import Pairs, mask_split
from deepmorph_nb.experiments.runs import Run, run_all
from deepmorph_nb.networks.own import import_maker
from deepmorph_nb.training import loop
from deepmorph_nb.upgrade import former_run_digests

pytestmark = pytest.mark.usefixtures("in_empty_folders")
RNG = np.random.default_rng(0)
SPOTS = np.kron(RNG.random((32, 32)) < 0.02, np.ones((3, 3), bool))
PICTURE = RNG.normal(100, 4, SPOTS.shape) + 80 * SPOTS


def segmenter_run(**settings):
    pairs = [(PICTURE, SPOTS)]
    return Run(dm.Segmenter(epochs=1), mask_split("toy", Pairs(pairs, pairs)), **settings)


def test_a_setting_that_is_given_differs_from_its_default():
    free, levels = run_all([segmenter_run(), segmenter_run(local=False)], "runs", "cpu")
    assert free["chosen"]["local"] and "local" not in levels["chosen"]
    classifiers = [
        dm.ImageClassifier(),
        dm.ImageClassifier(augment=True),
        dm.ImageClassifier(settings={"cosine": True}),
    ]
    free, fixed, same = (Run(classifier, toy_split()).folder("runs") for classifier in classifiers)
    assert free == same != fixed


@pytest.mark.parametrize("ran, asked", [({}, {"local": False}), ({"local": False}, {})])
def test_a_former_folder_answers_only_for_the_run_that_it_holds(ran, asked):
    run = segmenter_run(**ran)
    (record,) = run_all([run], "runs", "cpu")
    facts = ["toy", run.split.fingerprint, run.input_shape, run.method, run.seed]
    digest = former_run_digests(facts, run.recipe.settings(), {}, run.signature)[0]
    former = record["folder"].rename(record["folder"].with_name(f"{run.name}-{digest[:10]}"))
    assert segmenter_run(**ran).folder("runs") == former != segmenter_run(**asked).folder("runs")


def test_a_checkpoint_of_the_other_view_is_refused(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(loop, "_pause_after", lambda *_: 0)
        patched.setattr(Path, "unlink", lambda *_, **__: None)  # as if it had been killed
        dm.Segmenter(epochs=1).fit(PICTURE, SPOTS, checkpoint="fit.pt")
    with pytest.raises(ValueError, match="fit.pt belongs to a fit on other data or settings"):
        dm.Segmenter(epochs=1, settings={"local": False}).fit(PICTURE, SPOTS, checkpoint="fit.pt")
    assert len(dm.Segmenter(epochs=1, max_seconds=99).fit(PICTURE, SPOTS, checkpoint="fit.pt").history_) == 1


SOURCE = """
import numpy as np, torch, deepmorph_nb as dm
import helpers
SIZE = 3  # a comment

class Steeper(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()
    @staticmethod
    def backward(ctx, grad):
        return 2 * grad

class Net(torch.nn.Module):
    def __init__(self, classes, channels, side):
        super().__init__()
        self.head = torch.nn.Linear(channels * side**2, classes)
        self.register_buffer("gains", torch.from_numpy(np.load("gains.npy")))
    @torch.autocast("cpu", enabled=False)
    def forward(self, x):
        x = dm.opening(x * self.gains, np.ones((SIZE, SIZE)))
        return Steeper.apply(self.head(helpers.bands(x).flatten(1)))
"""
HELPERS = "def bands(x):\n    return x[:, [0, 1, 2]]\n"


def folder_of(maker, seed=0):
    return Run(dm.ImageClassifier(maker, seed=seed), toy_split()).folder("runs").name[-10:]


@pytest.mark.parametrize(
    "before, after, counts",
    [
        ("SIZE = 3", "SIZE = 5", True),
        ("2 * grad", "3 * grad", True),
        ("np.ones", "np.tri(SIZE) * np.ones", True),
        ("[0, 1, 2]", "[0, 0, 0]", True),
        ("gains", "gains", True),  # the file that it reads
        ("# a comment", "# another\n\n", False),
    ],
)
def test_an_edit_anywhere_in_an_own_network_counts(monkeypatch, before, after, counts):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())
    folders = []
    for is_edited in (False, False, True):
        for name, source in (("mine", SOURCE), ("helpers", HELPERS)):
            Path(f"{name}.py").write_text(source.replace(before, after) if is_edited else source)
            sys.modules.pop(name, None)
        np.save("gains.npy", np.float32([1 + (is_edited and before == "gains")]))
        folders.append(folder_of(import_maker("mine:Net")))
    del sys.modules["mine"], sys.modules["helpers"]
    assert folders[0] == folders[1] and (folders[2] != folders[0]) == counts


def test_the_arguments_of_a_partial_count_and_the_seed_does_not():
    def network(classes, channels, side, gain):
        head = nn.Linear(channels * side**2, classes)
        head.weight.data = gain * torch.randn_like(head.weight)
        return nn.Sequential(nn.Flatten(), head)

    def signature(gain, seed):
        return Run(dm.ImageClassifier(partial(network, gain=gain), seed=seed), toy_split()).signature

    assert signature(1, 0) == signature(1, 7) != signature(2, 0)
