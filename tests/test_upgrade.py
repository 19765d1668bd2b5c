"""What users stored with a release still opens, and gives its answers. `released/make.py` wrote each folder there."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from long_run import small_runs
from released.make import BATCH, NETWORKS, SMALL, drawings, inputs
from released.methods import default_fit, many_fit, pinned_runs, weight_summary
from sklearn.base import BaseEstimator, clone

import deepmorph_nb as dm
from deepmorph_nb.experiments.records import read_records
from deepmorph_nb.experiments.runs import run_all

RELEASED = Path(__file__).parent / "released"


@pytest.fixture(params=["7d9e7a6", "a761ff1", "c145ab1", "260c73d"])
def release(request):
    return RELEASED / request.param


def assert_same_answers(models, release, tmp_path):
    (scene, _, images), expected = inputs(tmp_path), np.load(release / "expected.npz")
    for name, model in models.items():
        ours = model.predict_proba(images if name == "images" else scene)
        np.testing.assert_allclose(ours, expected[name], atol=1e-4, err_msg=name)
    np.testing.assert_array_equal(models["pixels"].predict(scene), expected["map"])
    models["pixels"].predict_to_file(scene, tmp_path / "map.tif")
    written = dm.read_labels(tmp_path / "map.tif")
    np.testing.assert_array_equal(written, expected["map"])
    assert (models["pixels"].class_names_, written.legend.names) == (["1", "forêt", "9"], {4: "forêt"})


def saved_again(models, tmp_path):
    for name, model in models.items():
        model.save(tmp_path / name)
    return {name: dm.load(tmp_path / name) for name in models}


def test_saved_models(release, tmp_path):
    models = {path.stem: dm.load(path) for path in release.glob("*.safetensors")}
    assert_same_answers(models, release, tmp_path)
    assert_same_answers(saved_again(models, tmp_path), release, tmp_path)


def test_pickles(release, tmp_path):
    objects, expected = (
        pickle.loads(gzip.decompress((release / "objects.pickle.gz").read_bytes())),
        np.load(release / "expected.npz"),
    )
    models = {name: each for name, each in objects.items() if isinstance(each, BaseEstimator)}
    assert_same_answers(models, release, tmp_path)
    assert_same_answers(saved_again(models, tmp_path), release, tmp_path)
    again = pickle.dumps(models)
    assert_same_answers(pickle.loads(again), release, tmp_path)
    assert not any(name in again for name in (b"deepmorph_nb.files", b"deepmorph_nb.inputs", b"History"))
    assert all(repr(clone(model)) == repr(model) for model in models.values())
    for name in NETWORKS:
        np.testing.assert_allclose(objects[name](BATCH).detach(), expected[name], atol=1e-4, err_msg=name)
        assert type(objects[name]) is getattr(dm, name) and repr(objects[name])
    assert all(found is getattr(dm, name) for name, found in objects["functions"].items())
    np.testing.assert_array_equal(objects["map"], expected["map"])


@pytest.mark.parametrize("form", ["objects", "greys", "colours", "planes"])
@pytest.mark.parametrize("commit", ["c145ab1", "260c73d"])
def test_a_segmenter_still_reads_its_masks(form, commit):
    (picture, masks), folder = drawings(), RELEASED / commit / "masks"
    score = dm.load(folder / f"{form}.safetensors").score(picture, masks[form])
    assert score == pytest.approx(np.load(folder / "expected.npz")[form], abs=0.01)


@pytest.mark.parametrize("commit", ["c145ab1", "260c73d"])
def test_a_segmenters_checkpoint_resumes(tmp_path, commit):
    (picture, masks), folder = drawings(), RELEASED / commit / "masks"
    model = dm.Segmenter("one_unit", epochs=2).fit(
        picture, masks["colours"], checkpoint=shutil.copy(folder / "fit.pt", tmp_path)
    )
    assert [epoch["loss"] for epoch in model.history_] == pytest.approx(
        np.load(folder / "expected.npz")["losses"], abs=0.02
    )


def test_a_finished_run_is_found_and_its_weights_open(release, tmp_path):
    shutil.copytree(release / "toy", tmp_path / "toy")
    (run,), (stored,) = small_runs("paper", 1, **SMALL), read_records(tmp_path)
    assert run_all([run], tmp_path, "cpu") == [stored]
    assert run.scores(run.fitted(tmp_path))["confusion"] == stored["confusion"]


def test_a_checkpoint_resumes(release, tmp_path):
    (run,), (unbroken,) = small_runs("paper", 1, **SMALL), read_records(release)
    state = torch.load(release / "checkpoint.pt")
    assert state["format"] == {"7d9e7a6": 1, "a761ff1": 2}.get(release.name, 3)
    run.folder(tmp_path).mkdir(parents=True)
    shutil.copy(release / "checkpoint.pt", run.folder(tmp_path))
    steps, network = [], run.new_network()
    network.register_forward_pre_hook(lambda net, _: steps.append(net.training))
    model, _ = run.fit("cpu", network, run.folder(tmp_path) / "checkpoint.pt")
    assert sum(steps) == 2 * 3  # the last two epochs alone
    assert [epoch["loss"] for epoch in model.history_] == pytest.approx(
        [epoch["loss"] for epoch in unbroken["history"]], abs=1e-3
    )


def test_each_method_has_its_first_weights_and_finds_its_unfinished_run(tmp_path):
    pins = json.loads((RELEASED / "260c73d/methods.json").read_text())
    for name, run in pinned_runs():
        folder, signature, weights = pins.pop(name)
        (tmp_path / "toy" / folder).mkdir(parents=True)
        assert (run.folder(tmp_path).name, run.signature) == (folder, signature)
        assert weight_summary(run.new_network()) == pytest.approx(weights, abs=0.01), name
    assert not pins


@pytest.mark.parametrize(("name", "fit"), [("default", default_fit), ("many", many_fit)])
def test_the_default_segmenters_checkpoint_resumes(tmp_path, name, fit):
    folder = RELEASED / "260c73d/masks"
    model = fit(shutil.copy(folder / f"{name}_fit.pt", tmp_path))
    losses, expected = [epoch["loss"] for epoch in model.history_], np.load(folder / f"{name}_losses.npy")
    assert losses[0] == expected[0] and losses[1] == pytest.approx(expected[1], abs=0.02)
    assert model._reading.exposure  # the view on which it was begun


def test_a_pickle_of_the_aerial_experiments_classifier():
    pickled = pickle.dumps(dm.ImageClassifier("convnet"), protocol=0).replace(b"ImageClassifier", b"AerialClassifier")
    assert repr(pickle.loads(pickled)) == "ImageClassifier(method='convnet')"
