"""Nothing of the user's is lost, a stop is a stop, and ordinary calls work."""

import os
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import rasterio
from conftest import made_up_scene
from PIL import Image
from sklearn.model_selection import cross_val_score

import deepmorph_nb as dm
from deepmorph_nb import progress
from deepmorph_nb.experiments.measurements import measurement_table, save_measurement
from deepmorph_nb.experiments.tables import save_table
from deepmorph_nb.kernels.cpu.threads import in_threads
from deepmorph_nb.plots.panels import new_figure, save_figure
from deepmorph_nb.training import classification, segmentation

pytestmark = pytest.mark.usefixtures("in_empty_folders")
CUBE, LABELS = made_up_scene(side=12)
PICTURE = np.uint8(20 * LABELS)


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def forest():
    return dm.PixelClassifier("profile_forest", window=3).fit(CUBE, LABELS)


@pytest.fixture
def segmenter():
    return dm.Segmenter("unet", augment=False).fit([PICTURE], [LABELS == 1])


@pytest.fixture
def writers(forest):
    save_measurement(Path("rows.json"), [{"a": 1}])
    return {
        "model.safetensors": forest.save,
        "map.tif": lambda path: forest.predict_to_file(CUBE, path),
        "labels.tif": lambda path: dm.write_geotiff(path, LABELS, CUBE),
        "record.json": lambda path: save_measurement(Path(path), []),
        "classes.csv": lambda path: save_table(measurement_table(Path("rows.json")), Path(path).with_suffix("")),
        "figure.png": lambda path: save_figure(new_figure(1, 1, 1, 1)[0], Path(path)),
    }


def test_each_writer_replaces_only_its_own_kind_and_nothing_protected(writers):
    for name, write in writers.items():
        Path(name).write_text("a week of work")
        with pytest.raises(FileExistsError, match=name):
            write(name)
        assert Path(name).read_text() == "a week of work"
        Path(name).write_text("")
        write(name)
        write(name)
        os.chmod(name, 0o444)
        with pytest.raises(PermissionError, match="write-protected"):
            write(name)


def test_predictions_and_given_labels_do_not_replace_each_other(writers, forest):
    for first, second in (("map.tif", "labels.tif"), ("labels.tif", "map.tif")):
        writers[first](first)
        with pytest.raises(FileExistsError, match="overwrite=True"):
            writers[second](first)
    forest.save("map.tif", overwrite=True)
    assert dm.load("map.tif").classes_.tolist() == [1, 10, 11]


@pytest.mark.parametrize("folder", ["found/", "found", "run.2/"])
def test_a_folder_gets_a_mask_for_each_image(segmenter, forest, folder):
    for name in "ab":
        Image.fromarray(PICTURE).save(f"{name}.png")
        segmenter.predict_to_file(f"{name}.png", folder)
    assert sorted(os.listdir(folder)) == ["a.png", "b.png"]
    with pytest.raises(ValueError, match="no name"):
        segmenter.predict_to_file(PICTURE, folder)
    for write in (forest.save, lambda path: forest.predict_to_file(CUBE, path)):
        with pytest.raises(ValueError, match="names a folder"):
            write("other/")


def test_grey_pictures_are_not_blended_into_one(segmenter):
    for name in "abc":
        Image.fromarray(PICTURE).save(f"{name}.png")
    with pytest.raises(ValueError, match="several images"):
        segmenter.predict_to_file(["a.png", "b.png", "c.png"], "found.png")


def stop_in_step(monkeypatch, module, number, stop):
    step, calls, finished = module._step, count(1), []

    def stopping(*arguments):
        if next(calls) == number:
            stop()
        finished.append(step(*arguments))
        return finished[-1]

    monkeypatch.setattr(module, "_step", stopping)
    return finished


def press_stop():
    signal.raise_signal(signal.SIGINT)


def as_numba_reports_it():
    raise SystemError("returned a result with an exception set") from KeyboardInterrupt()


@pytest.mark.parametrize("stop, steps", [(press_stop, 3), (as_numba_reports_it, 2)])
def test_a_stopped_segmenter_raises_and_keeps_its_model(monkeypatch, stop, steps):
    finished = stop_in_step(monkeypatch, segmentation, 3, stop)
    with pytest.raises(KeyboardInterrupt) as caught:
        dm.Segmenter(epochs=9, augment=False).fit([PICTURE], [LABELS == 1])
    assert len(finished) == steps and caught.value.model.predict(PICTURE).shape == PICTURE.shape
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("stop", [press_stop, as_numba_reports_it])
@pytest.mark.parametrize("number", [1, 2])
def test_a_stopped_classifier_raises(monkeypatch, stop, number):
    stop_in_step(monkeypatch, classification, number, stop)
    with pytest.raises(KeyboardInterrupt):
        dm.PixelClassifier(window=3).fit(CUBE, LABELS)


def test_a_stop_loses_no_threads_share(monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    done = []
    with pytest.raises(KeyboardInterrupt):
        in_threads(lambda start, stop: done.append(start or press_stop()), 2)
    assert len(done) == 2


def test_a_failed_call_leaves_no_bar_open(monkeypatch):
    bars, new_bar = [], progress._new_bar
    monkeypatch.setattr(progress, "_new_bar", lambda *a, **k: bars.append(new_bar(*a, **k)) or bars[-1])
    with pytest.raises(ValueError, match="do not fit") as caught:
        dm.Segmenter().fit([PICTURE] * 3, [LABELS[:5]] * 3)
    assert caught.traceback and bars and all(bar.disable for bar in bars)


@pytest.mark.parametrize("make", [dm.PixelClassifier, dm.Segmenter])
def test_numpy_integers_are_integers(make):
    found = []
    for number in (int, np.int32):
        model = make(seed=number(3), epochs=number(1)).fit(CUBE, LABELS)
        model.save("model")
        found.append(dm.load("model").predict_proba(CUBE))
    np.testing.assert_array_equal(*found)


def test_cross_validation_leaves_out_whole_files():
    for number in range(2):
        np.save(f"scene{number}", CUBE)
        np.save(f"labels{number}", LABELS)
    model = dm.PixelClassifier("profile_forest", window=3)
    scores = cross_val_score(model, ["scene0.npy", "scene1.npy"], ["labels0.npy", "labels1.npy"], cv=2)
    assert scores.tolist() == [1, 1]


def test_class_names_are_matched_or_refused():
    model = dm.PixelClassifier("profile_forest", window=3)
    assert model.fit(CUBE, LABELS, {"0": "none", "1": "a", "10": "b", "11": "c"}).class_names_ == ["a", "b", "c"]
    assert model.fit(CUBE, LABELS, {10: "b"}).class_names_ == ["1", "b", "11"]
    with pytest.raises(ValueError, match="class_names"):
        model.fit(CUBE, LABELS, dict(enumerate("abc")))


def test_gdals_cache_is_left_as_it_was():
    dm.write_geotiff("a.tif", LABELS, CUBE)
    before = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
    with rasterio.Env():
        dm.read_scene("a.tif")
    assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") == before
