"""A band means the same to a model, however a file stores it."""

import numpy as np
import pytest
from PIL import Image
from scenes import CUBE, TRUTH, quick, write, write_envi

import deepmorph_nb as dm
from deepmorph_nb.datasets.aerial import read_image_folder

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = ["blue", "green", "red", "edge", "nir"]


def test_bad_bands_are_left_out(tmp_path):
    noisy = np.insert(CUBE, 2, np.random.default_rng(0).integers(-30_000, 30_000, TRUTH.shape), 2)
    header = write_envi(tmp_path / "a.img", noisy, "bbl = {1.0, 1, 0, 1, 1, 1}")
    model, expected = quick().fit(header, TRUTH), quick().fit(CUBE, TRUTH).predict_proba(CUBE)
    for later in (header, dm.read_scene(header), CUBE):
        np.testing.assert_array_equal(model.predict_proba(later), expected)


def test_scales_and_offsets(tmp_path):
    old = write(tmp_path / "old.tif", CUBE, about={"scales": [1e-4] * 5})
    new = write(tmp_path / "new.tif", CUBE + 1000, about={"scales": [1e-4] * 5, "offsets": [-0.1] * 5})
    divided = write_envi(tmp_path / "a.img", CUBE, "reflectance scale factor = 10000")
    np.testing.assert_array_equal(dm.read_scene(new), CUBE + 1000, strict=True)
    for first in (old, CUBE / 1e4):
        model = quick().fit(first, TRUTH)
        for later in (old, new, divided, CUBE / 1e4, *[dm.read_scene(old)] * (first is old)):
            np.testing.assert_allclose(model.predict_proba(later), model.predict_proba(first), atol=1e-3)


def test_a_later_scene_is_matched_or_refused(tmp_path):
    def by_wavelength(order):
        listed = ", ".join(str(0.45 + 0.1 * band) for band in order)
        return write_envi(tmp_path / "a.img", CUBE[..., order], f"wavelength = {{{listed}}}")

    def by_name(order):
        return write(tmp_path / "b.tif", CUBE[..., order], about={"descriptions": [NAMES[band] for band in order]})

    def by_file(order):
        return [write(tmp_path / f"T{sum(order)}_B0{band + 2}.tif", CUBE[..., band]) for band in order]

    for make in (by_wavelength, by_name, by_file):
        quick().fit(make([0, 1, 2, 3]), TRUTH).save(tmp_path / "model")
        model = dm.load(tmp_path / "model")
        np.testing.assert_array_equal(model.predict_proba(make([3, 4, 1, 0, 2])), model.predict_proba(CUBE[..., :4]))
        with pytest.raises(ValueError, match="lacks 1 of the 4 bands"):
            model.predict(make([0, 1, 2, 4]))


@pytest.mark.parametrize("later", [CUBE / 1e4, CUBE + 1000, CUBE * 4])
def test_far_values_get_a_warning(later):
    model = quick(epochs=1).fit(CUBE, TRUTH)
    model.predict(CUBE[:4, :4])
    with pytest.warns(UserWarning, match="far from"):
        model.predict(later)


def chips(bands):
    """Two classes that differ only in the last band."""
    values = np.random.default_rng(0).integers(90, 110, (12, 10, 10, bands))
    values[1::2, ..., -1] += 100
    return values, ["dark", "bright"] * 6


def fitted(*arguments):
    return dm.ImageClassifier("convnet", epochs=25, image_size=12).fit(*arguments)


@pytest.mark.parametrize("bands", [1, 2, 3, 4, 13])
def test_every_band_of_an_image_counts_whatever_its_type(bands):
    values, labels = chips(bands)
    model = fitted(list(values.astype(np.uint8)), labels)
    assert model.score(values, labels) == 1
    for dtype in (np.int16, np.int64, np.float32):
        np.testing.assert_array_equal(model.predict_proba(values.astype(dtype)), model.predict_proba(values))
    np.testing.assert_array_equal(fitted(values * 1.0, labels).predict_proba(values), model.predict_proba(values))


def test_chips_with_negative_values_and_no_data(tmp_path):
    for number, (chip, name) in enumerate(zip(*chips(6))):
        chip = (chip - 100).astype(np.int16)
        chip[: number % 3] = -9999
        (tmp_path / name).mkdir(exist_ok=True)
        write(tmp_path / name / f"{number}.tif", chip, nodata=-9999)
    model = fitted(tmp_path)
    assert model.score(tmp_path) == 1 and model._scaling["scale"].max() < 60
    assert np.abs(read_image_folder(tmp_path, 8).pixels).max(axis=(0, 2, 3)).round(-2).tolist() == [0] * 5 + [100]


def test_a_photograph_at_another_depth_is_rescaled_with_a_warning():
    values, labels = chips(3)
    model = fitted(values, labels)
    for other in (values / 255, values * 257):
        with pytest.warns(UserWarning, match="rescaled"):
            np.testing.assert_allclose(model.predict_proba(other), model.predict_proba(values), atol=1e-4)


def test_split_folders(tmp_path):
    for number, (chip, name) in enumerate(zip(*chips(3))):
        split = ("train", "train", "train", "train", "Valid", "test")[number // 2]
        (folder := tmp_path / split / (name if split != "test" else "dark")).mkdir(parents=True, exist_ok=True)
        Image.fromarray(chip.astype(np.uint8)).save(folder / f"{number}.png")
    model = fitted(tmp_path)
    assert model.classes_.tolist() == ["bright", "dark"] and "validation" in model.history_[0]
    assert (model.score(tmp_path / "train"), model.score(tmp_path)) == (1, 0.5)
