"""A method's declaration tells the truth, and is all that a new network needs."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.networks import method as declarations
from deepmorph_nb.networks.registry import build, methods_for
from deepmorph_nb.training.recipes import blank_recipe

SMALL = {"widths": (8, 8, 8), "kernels": (3, 3, 3), "strides": (2, 2, 2), "init": "random"}
# For each setting of a design: another value, and what else it needs to have an effect.
CHANGES = {
    "widths": ((8, 8, 4), {}),
    "kernels": ((5, 3, 3), {}),
    "strides": ((1, 2, 2), {}),
    "head": ("pooled", {}),
    "mixes": (4, {"head": "profile"}),
    "dropout": (0.5, {}),
    "init": ("identity", {}),
    "points": (2, {}),
    "units": ("opening", {}),
    "gradient": ("flip", {}),
    **{name: (False, {}) for name in ("mirror", "flat")},
    **{name: (True, {}) for name in "batch_norm sliding relu subsample published_sizes".split()},
    **{name: (True, {}) for name in "per_channel separable max_pool".split()},
}
SEGMENTER_CHANGES = {
    "sizes": ((3, 7), {}),
    "dilations": ((2, 1), {}),
    "width": (8, {}),
    "planes": (4, {}),
    "points": (9, {}),
    "gradient": ("algorithm1", {}),
}
DECLARED = [(task, name) for task in ("pixels", "synthetic", "masks") for name in methods_for(task)]


def behaviour(method, design):
    network = build(method, 2, 3, 9, design, seed=0)
    maps = torch.arange(2 * 3 * 81.0).sin().view(2, 3, 9, 9)
    if method.fitter == "svm" or "SynNet" in type(network).__name__:
        network = network.features
    if method.fitter != "forest":
        maps = network.eval()(maps)
    return repr(network), [weight.sum().item() for weight in network.parameters()], maps.tolist()


@pytest.mark.parametrize("task, name", DECLARED)
def test_a_method_heeds_just_the_settings_that_change_its_network(task, name):
    method = methods_for(task)[name]
    if name == "resnet18_pretrained":
        pytest.skip("it has no design")
    small = {"sizes": (5, 3), "dilations": (1, 2)} if task == "masks" else SMALL
    changing = set()
    for setting, (value, needs) in (SEGMENTER_CHANGES if task == "masks" else CHANGES).items():
        design = replace(blank_recipe(method, task).design, **small | needs)
        has_blocks = name.startswith(("multiscale", "pretrained"))
        if (setting == "gradient" and has_blocks) or (name == "dense_shapes" and setting not in method.heeds):
            continue  # the first has only the flip gradient, and the second replaces its random footprints
        if behaviour(method, replace(design, **{setting: value})) != behaviour(method, design):
            changing.add(setting)
    assert changing == set(method.heeds) & vars(design).keys() - {"stages", "context"}  # test_pretrained.py has those


@pytest.mark.parametrize(
    "estimator",
    [
        dm.ImageClassifier("convnet", settings={"points": 3}),
        dm.ImageClassifier("convnet", settings={"footprint_rate": 0.1}),
        dm.ImageClassifier("deepmorphnet_norm", settings={"batch_norm": False}),
        dm.ImageClassifier("static_se", settings={"learning_rate": 0.1}),
        dm.ImageClassifier(settings={"momentum": 0.5}),
        dm.ImageClassifier(recipe="paper", settings={"mixes": 8}),
        dm.PixelClassifier("profile_forest", settings={"augment": True}),
        dm.Segmenter("multiscale_depthwise", settings={"points": 2}),
        dm.Segmenter(augment=False, settings={"clutter": 1}),
    ],
)
def test_a_setting_without_effect_is_refused(estimator):
    with pytest.raises(ValueError, match=f"would ignore.*{next(iter(estimator.settings))}"):
        estimator.plan()


@dataclass(frozen=True)
class RingDesign(dm.Design):
    radius: int = 1


class RingOpening(nn.Module):
    kinds = ["opening"]

    def __init__(self, radius):
        super().__init__()
        self.ring = np.pad(np.zeros((2 * radius - 1,) * 2), 1, constant_values=1)

    def forward(self, x):
        return dm.opening(x, self.ring)

    def footprints(self):
        return [self.ring]


def ring_network(num_classes, in_channels, image_size, design):
    return nn.Sequential(RingOpening(design.radius), nn.Flatten(), nn.Linear(in_channels * image_size**2, num_classes))


def test_one_declaration_adds_a_network_with_a_setting_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setitem(declarations.DECLARED, "images", dict(declarations.DECLARED["images"]))
    facts = {"tasks": ["images"], "design": RingDesign, "heeds": ["radius"], "defaults": {"crop": 1.0}}
    declarations.declare("ring", "Ring", **facts)(ring_network)
    images = np.random.default_rng(0).random((4, 8, 8, 3))
    model = dm.ImageClassifier("ring", epochs=1, image_size=8, settings={"radius": 2}).fit(images, [0, 0, 1, 1])
    model.save(tmp_path / "model.safetensors")
    loaded = dm.load(tmp_path / "model.safetensors")
    assert np.array_equal(loaded.predict_proba(images), model.predict_proba(images))
    assert [mask.sum() for mask in loaded.footprints()] == [16]
    assert dm.plot_footprints(loaded).axes[0].get_title() == "opening"


@pytest.mark.parametrize("other", [{"units": {"closing": 4}}, {"units": {"opening": 4}, "flat": False}])
def test_a_state_dict_of_other_units_is_refused(other):
    saved = nn.Sequential(dm.MorphLayer(3, {"opening": 4}, 3, gradient="flip")).state_dict()
    with pytest.raises(RuntimeError, match="0.weight belongs to other kinds of unit"):
        nn.Sequential(dm.MorphLayer(3, kernel_size=3, gradient="flip", **other)).load_state_dict(saved)
