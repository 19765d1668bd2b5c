"""Varying a run, reading its table, and keeping its model."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch
from sklearn.metrics import cohen_kappa_score
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.datasets.scenes import load_scene, scene_split
from deepmorph_nb.datasets.segmentation import Pairs, mask_split
from deepmorph_nb.experiments.by_products import save_map
from deepmorph_nb.experiments.records import read_records
from deepmorph_nb.experiments.runs import Run, run_all
from deepmorph_nb.experiments.tables import class_table, results_table
from deepmorph_nb.networks.method import DECLARED, Method

VALUES = np.array([1, 10, 11, 14])
INDEX = np.kron([[0, 1], [2, 3]], np.ones((20, 20), int))
TRANSFORM = rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)


@pytest.fixture
def scene(tmp_path):
    rng = np.random.default_rng(0)
    cube = (rng.random((4, 8))[INDEX] + rng.normal(0, 0.01, (40, 40, 8))).astype("f4")
    grid = {"width": 40, "height": 40, "crs": "EPSG:32632", "transform": TRANSFORM}
    with rasterio.open(tmp_path / "cube.tif", "w", count=8, dtype="float32", **grid) as file:
        file.write(cube.transpose(2, 0, 1))
    np.save(tmp_path / "labels.npy", VALUES[INDEX])
    return load_scene("own", "", tmp_path / "cube.tif", tmp_path / "labels.npy")


def flat(activation):
    def network(num_classes, in_channels, image_size):
        hidden = nn.Linear(in_channels * image_size**2, 8)
        return nn.Sequential(nn.Flatten(), hidden, activation(), nn.Linear(8, num_classes))

    return network


def test_a_run_leaves_a_model_and_a_map_in_the_users_values(scene, tmp_path):
    run = Run(dm.PixelClassifier(epochs=15, components=5, window=3), scene_split(scene, 9, 0, per_class=40))
    (record,) = run_all([run], tmp_path)
    assert (record["input_shape"], record["train_counts"], record["details"]["overlap"]) == ([5, 3, 3], [40] * 4, 0)
    predicted = dm.load(record["folder"] / "model.safetensors").predict(tmp_path / "cube.tif")
    assert (predicted == VALUES[INDEX]).mean() > 0.9
    tested = run.split.test[1] > 0
    assert record["kappa"] == pytest.approx(100 * cohen_kappa_score(VALUES[INDEX][tested], predicted[tested]))
    save_map(run, tmp_path)
    with rasterio.open(record["folder"] / "map.tif") as file:
        assert file.transform == TRANSFORM and (file.read(1) == predicted).all()


def test_a_segmenters_run_answers_in_the_masks_values(tmp_path):
    pairs = [(image, 255 * (image > 2)) for image in np.random.default_rng(0).normal(size=(3, 24, 24))]
    run = Run(dm.Segmenter(epochs=1, settings={"steps": 2}), mask_split("toy", Pairs(pairs[:2], pairs[2:])))
    run_all([run], tmp_path)
    assert run.fitted(tmp_path).classes_.tolist() == [0, 255]


def test_an_edited_network_trains_again_and_gets_its_own_column(scene, tmp_path, capsys, monkeypatch):
    split = scene_split(scene, 3, 0, per_class=8)

    def folder(method):
        return run_all([Run(dm.PixelClassifier(method, epochs=1), split)], tmp_path)[0]["folder"]

    first = folder(flat(nn.ReLU))
    assert "Reused" not in capsys.readouterr().out
    assert folder(flat(nn.ReLU)) == first and "Reused 1 of 1" in capsys.readouterr().out
    assert folder(flat(nn.Tanh)) != first
    for activation in (nn.ReLU, nn.Tanh):
        listed = Method("listed", "Listed", lambda *given, a=activation: flat(a)(*given[:3]))
        monkeypatch.setitem(DECLARED["pixels"], "listed", listed)
        folder("listed")
    assert class_table(read_records(tmp_path)).shape[1] == 3 + 4


def test_only_seeds_share_a_column(scene, tmp_path):
    forest = dm.PixelClassifier("profile_forest")
    splits = [scene_split(scene, 3, seed, "random", per_class=count) for count in (2, 20) for seed in (0, 1)]
    splits.append(scene_split(replace(scene, cube=scene.cube[::-1]), 3, 0, "random", per_class=20))
    records = run_all([Run(forest, split) for split in splits], tmp_path)
    summary, table = results_table(records), class_table(records).set_index("Class")
    assert sorted(summary["Runs"]) == ["1", "2", "2"] and summary["Protocol"].is_unique
    assert table.index.tolist() == ["1", "10", "11", "14", "OA", "AA", "Kappa", "Runs"]
    assert table.filter(like="Train").iloc[0].tolist() == ["2", "20"]
    assert "Profile and forest, per class 2" in table


@pytest.mark.parametrize(
    "layers",
    [
        {},
        {"per_channel": True},
        {"separable": True, "max_pool": True},
        {"separable": True, "sliding": False, "gradient": "flip"},
        {"separable": True, "sliding": False, "flat": False, "points": None},
    ],
)
def test_a_design_of_any_depth_is_trained_saved_and_looked_into(tmp_path, layers):
    design = {"widths": [4, 6], "kernels": [5, 3], "strides": [2, 1], "units": "opening"} | layers
    images = np.random.default_rng(0).random((4, 16, 16, 3))
    model = dm.ImageClassifier(epochs=1, image_size=16, settings=design).fit(images, [0, 0, 1, 1])
    model.save(tmp_path / "model.safetensors")
    loaded = dm.load(tmp_path / "model.safetensors")
    assert np.array_equal(loaded.predict_proba(images), model.predict_proba(images))
    sides = [len(mask) for mask in loaded.footprints()]
    assert sides == ([5] * 12 + [3] * 24 if "per_channel" in layers else [5] * 4 + [3] * 6)
    assert [maps.shape for maps in loaded.feature_maps(images[0])] == [(4, 8, 8), (6, 8, 8)]


@pytest.mark.parametrize("method", ["deepmorphnet_plus", "convnet_plus"])
@pytest.mark.parametrize("recipe", ["paper_augmented", "modern"])
def test_a_tuned_design_holds_under_any_recipe_and_yields_to_settings(scene, tmp_path, method, recipe):
    images = dm.ImageClassifier(method, recipe=recipe, settings={"mixes": 8}).plan().recipe.design
    assert (len(images.widths), images.head, images.mixes) == (7, "profile", 8)
    model = dm.PixelClassifier(method, recipe=recipe, epochs=1, window=5).fit(scene.cube[:6], INDEX[:6] + 1)
    model.save(tmp_path / "model.safetensors")
    loaded = dm.load(tmp_path / "model.safetensors")
    assert loaded.network_.head.centre and len(loaded.network_.features) == 7
    assert np.array_equal(loaded.predict_proba(scene.cube[:6]), model.predict_proba(scene.cube[:6]))


@pytest.mark.parametrize(
    ("estimator", "shapes"),
    [
        (dm.PixelClassifier(epochs=1, window=3), [(16, 40, 40)]),
        (dm.PixelClassifier("convnet", epochs=1, window=3), [(width, 40, 40) for width in (8, 24, 48, 32, 32)]),
        (dm.Segmenter(epochs=1, settings={"steps": 2}), [(16, 40, 40)] * 6),
    ],
)
def test_feature_maps_cover_the_scene(scene, estimator, shapes):
    assert [maps.shape for maps in estimator.fit(scene.cube, INDEX + 1).feature_maps(scene.cube)] == shapes


class Halving(nn.Module):
    """Needs even sides, as most U-Nets do."""

    def __init__(self, num_classes, in_channels, image_size):
        super().__init__()
        self.dense, self.drop = nn.Conv2d(2 * in_channels, num_classes, 1), nn.Dropout2d(0.1)

    def forward(self, x):
        coarse = nn.functional.interpolate(nn.functional.avg_pool2d(x, 2), scale_factor=2)
        return self.dense(self.drop(torch.cat([x, coarse], 1)))


def test_an_own_segmenter_takes_any_size_and_is_named_again_to_load(tmp_path):
    image = np.random.default_rng(0).normal(size=(37, 29))
    first, second = (
        dm.Segmenter(Halving, epochs=1, settings={"learning_rate": 0.1}).fit(image, image > 0) for _ in "ab"
    )
    assert first.score(image, image > 0) > 0.7
    first.save(path := tmp_path / "model.safetensors")
    assert np.array_equal(dm.load(path, method=Halving).predict_proba(image), second.predict_proba(image))
    with pytest.raises(ValueError, match="Halving.*method="):
        dm.load(path)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (dm.PixelClassifier(settings={"learning_rte": 1}), "learning_rate"),
        (dm.PixelClassifier(settings={"kernels": [3] * 5}), "would ignore"),
        (dm.ImageClassifier(flat(nn.ReLU), settings={"points": 2}), "would ignore"),
        (dm.ImageClassifier(settings={"widths": [8, 8]}), "Give all three"),
        (dm.Segmenter(settings={"widths": [8]}), "width"),
    ],
)
def test_a_setting_without_effect_is_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.plan()


def test_the_committed_model_is_its_records(request):
    folder = request.config.rootpath / "data" / "models" / "ucmerced"
    model, record = dm.load(folder / "model.safetensors"), json.loads((folder / "result.json").read_text("utf-8"))
    assert (model.class_names_, list(model.history_)) == (record["classes"], record["history"])
    assert len(model.footprints()) == sum(record["settings"]["widths"])
