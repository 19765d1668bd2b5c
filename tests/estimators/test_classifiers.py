"""The two classifiers, as a user calls them."""

import sys

import numpy as np
import pytest
from conftest import made_up_scene, write_images
from PIL import Image
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import deepmorph_nb as dm
from deepmorph_nb.experiments.measurements import in_fresh_process
from deepmorph_nb.networks.registry import methods_for


@pytest.fixture(scope="module")
def fitted():
    cube, labels = made_up_scene()
    cube[..., 3], cube[0], cube[5, 5, 4] = 7, np.nan, np.nan  # a constant band, an empty row and a hole
    model = dm.PixelClassifier(epochs=4, window=9).fit(cube, labels.astype(float), class_names={10: "forêt"})
    return model, cube, labels


def test_untidy_scene(fitted):
    model, cube, labels = fitted
    predicted = model.predict(cube)
    assert not predicted[0].any() and set(predicted[1:].flat) == {1, 10, 11}
    assert model.score(cube, labels) == np.mean(predicted[1:] == labels[1:]) > 0.9
    np.testing.assert_array_equal(model.classes_[model.predict_proba(cube).argmax(2)][1:], predicted[1:])


def test_tiles_change_nothing(fitted):
    model, cube, _ = fitted
    np.testing.assert_array_equal(model.predict(cube, tile=7), model.predict(cube, tile=1000))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_prediction_memory_does_not_follow_the_scene(fitted, tmp_path):
    fitted[0].save(tmp_path / "model")
    setup = f"""
import numpy as np, deepmorph_nb as dm
model, cube = dm.load({str(tmp_path / "model")!r}), np.full((2000, 4000, 5), np.nan, np.float32)
cube[::50, ::50] = 1
model.predict(cube[:64, :64])
"""
    assert in_fresh_process(setup, "model.predict(cube, tile=256)")[1] < 8 * 2000 * 4000 + 120e6  # the map, and a tile


@pytest.mark.parametrize("method", methods_for("pixels"))
def test_every_method_predicts_the_same_after_loading(method, tmp_path):
    cube, labels = made_up_scene(side=6)
    model = dm.PixelClassifier(method, epochs=1, window=5).fit(cube, labels, class_names={1: "=water"})
    model.save(tmp_path / "model")
    loaded = dm.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(cube), model.predict_proba(cube))
    assert (loaded.class_names_, loaded.get_params()) == (["=water", "10", "11"], model.get_params())


def test_mistakes_are_named(fitted):
    model, cube, labels = fitted
    for call, message in (
        (lambda: model.predict(cube[..., :4]), "4 bands.*fitted on 5"),
        (lambda: model.fit(cube, labels[1:]), "do not fit the cube"),
        (lambda: model.fit(cube.transpose(2, 0, 1), labels), "bands first"),
        (lambda: model.fit(cube, labels == 1), "two or more classes"),
        (lambda: dm.PixelClassifier("deepmorph").fit(cube, labels), "deepmorphnet_sk"),
        (lambda: dm.PixelClassifier(recipe="new").fit(cube, labels), "paper, paper_augmented, modern"),
        (lambda: dm.PixelClassifier(window=8).fit(cube, labels), "must be odd"),
        (lambda: dm.ImageClassifier(size=3), "image_size"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert model.score(cube, labels) > 0.9
    with pytest.raises(NotFittedError):
        clone(model).predict(cube)


def test_image_folder(tmp_path):
    folder = write_images(tmp_path / "download" / "wrapper", ["forêt", "sea & $and"], count=8)
    (folder / ".DS_Store").write_bytes(b"\0")
    Image.new("LA", (7, 30), 20).save(folder / "forêt" / "grey.PNG")
    model = dm.ImageClassifier(epochs=20, image_size=16).fit(tmp_path / "download")
    model.save(tmp_path / "model")
    loaded = dm.load(tmp_path / "model")
    assert loaded.score(folder) == 1
    assert loaded.predict(np.full((9, 9), 220, np.uint8)).tolist() == ["sea & $and"]
    np.testing.assert_array_equal(loaded.predict_proba(folder), model.predict_proba(folder))
    (folder / "forêt" / "broken.jpg").write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match="broken.jpg is an HTML page"):
        model.predict(folder)
