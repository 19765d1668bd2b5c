"""Models that a released version saved still give its answers. `released/model_1` was written at 7d9e7a6."""

from pathlib import Path

import numpy as np
import pytest
from released.make import inputs

import deepmorph_nb as dm

FOLDER = Path(__file__).parent / "released" / "model_1"


@pytest.mark.parametrize("saved_again", [False, True])
def test_format_1(saved_again, tmp_path):
    scene, _, images = inputs(tmp_path)
    pixel, image = (dm.load(FOLDER / f"{name}.safetensors") for name in ("pixels", "images"))
    if saved_again:
        pixel.save(tmp_path / "pixels")
        image.save(tmp_path / "images")
        pixel, image = dm.load(tmp_path / "pixels"), dm.load(tmp_path / "images")
    expected = np.load(FOLDER / "expected.npz")
    np.testing.assert_array_equal(pixel.predict(scene), expected["map"])
    np.testing.assert_allclose(pixel.predict_proba(scene), expected["pixels"], atol=1e-4)
    np.testing.assert_allclose(image.predict_proba(images), expected["images"], atol=1e-4)
    pixel.predict_to_file(scene, tmp_path / "map.tif")
    written = dm.read_labels(tmp_path / "map.tif")
    np.testing.assert_array_equal(written, expected["map"])
    assert (pixel.class_names_, written.legend.names) == (["1", "forêt", "9"], {4: "forêt"})
