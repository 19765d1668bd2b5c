"""A scene is read and mapped in windows."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window
from scenes import CUBE, PLACE, TRUTH, quick, write

import deepmorph_nb as dm
from deepmorph_nb.experiments.measurements import in_fresh_process
from deepmorph_nb.inputs import scenes


def mostly_empty(path, side, top):
    options = {"dtype": "int16", "nodata": -9999, "tiled": True, "sparse_ok": True, **PLACE}
    with rasterio.open(path, "w", "GTiff", side, side, 5, **options) as file:
        file.write(CUBE.transpose(2, 0, 1), window=Window(top, top, 18, 12))
    return path


def test_the_streamed_map_equals_the_whole_one(tmp_path):
    scene, model = mostly_empty(tmp_path / "scene.tif", 700, top=505), quick().fit(CUBE, TRUTH)
    model.predict_to_file(scene, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.profile["tiled"] and file.compression and file.transform == PLACE["transform"]
        np.testing.assert_array_equal(written := file.read(1), model.predict(dm.read_scene(scene), tile=1000))
    assert np.count_nonzero(written) == TRUTH.size and np.mean(written[505:517, 505:523] == TRUTH) > 0.9


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_memory_does_not_follow_the_scene(tmp_path):
    scene = mostly_empty(tmp_path / "scene.tif", 10_000, top=7000)  # 1 GB
    place = PLACE["transform"] @ rasterio.Affine.translation(7000, 7000)
    labels = write(tmp_path / "labels.tif", TRUTH, transform=place)
    setup = "import deepmorph_nb as dm\nmodel = dm.PixelClassifier('convnet', epochs=4, window=3)"
    work = f"model.fit({str(scene)!r}, {str(labels)!r}).predict_to_file({str(scene)!r}, {str(tmp_path / 'map.tif')!r})"
    assert in_fresh_process(setup, work)[1] < 500e6
    with rasterio.open(tmp_path / "map.tif") as file:
        assert np.mean(file.read(1, window=Window(7000, 7000, 18, 12)) == TRUTH) > 0.9


def test_too_many_labels_are_sampled_and_a_rare_class_is_kept(monkeypatch, caplog):
    monkeypatch.setattr(scenes, "CLASS_PIXELS", 100)
    monkeypatch.setattr(scenes, "PATCH_BYTES", 3000)
    labels = np.where(np.arange(12)[:, None] + np.arange(18) < 2, 7, 1)
    assert quick(epochs=1).fit(CUBE, labels).classes_.tolist() == [1, 7] and "drawn from 216" in caplog.text


@pytest.mark.slow
def test_a_killed_write_leaves_the_earlier_map(tmp_path):
    quick(epochs=1).fit(CUBE, TRUTH).save(tmp_path / "model")
    mostly_empty(tmp_path / "scene.tif", 700, top=505)
    (tmp_path / "map.tif").write_text("the earlier map")
    script = """
import itertools, os, signal, deepmorph_nb as dm
model, calls = dm.load("model"), itertools.count()
model.network_.register_forward_hook(lambda *_: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 2 else None)
model.predict_to_file("scene.tif", "map.tif", overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "map.tif").read_text() == "the earlier map"
