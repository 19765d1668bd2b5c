"""A band means the same to a model, however a file stores it."""

import numpy as np
import pytest
from PIL import Image
from scenes import CUBE, TRUTH, quick, write, write_envi

import deepmorph_nb as dm
from deepmorph_nb.datasets.aerial import read_image_folder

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


@pytest.mark.parametrize("later", [CUBE / 1e4, CUBE * 10 + 0.5, np.uint8(CUBE // 10)])
def test_another_scale_is_refused_but_a_dark_or_hazy_scene_is_not(later):
    model = quick(epochs=1).fit(CUBE, TRUTH)
    assert model.predict(CUBE // 3).all() and model.predict(CUBE * 3).all()
    with pytest.raises(ValueError, match="type and scale"):
        model.predict(later)


def test_training_scenes_of_two_scales_and_bands_of_other_names_are_refused(tmp_path):
    with pytest.raises(ValueError, match="one scale"):
        quick().fit([CUBE, CUBE / 1e4], [TRUTH, TRUTH])
    files = {name: write(tmp_path / f"{name}.tif", CUBE[..., band]) for band, name in enumerate(NAMES[:4])}
    with pytest.raises(ValueError, match="such as blue"):
        quick(epochs=1).fit([files["blue"], files["green"]], TRUTH).predict([files["red"], files["edge"]])


def test_a_band_file_keeps_its_own_no_data(tmp_path):
    holed = CUBE[..., 0] * (np.arange(12) > 0)[:, None]
    files = [write(tmp_path / "B02.tif", holed, nodata=0), write(tmp_path / "B03.tif", CUBE[..., 1], nodata=0)]
    np.testing.assert_array_equal(dm.read_scene(files)[..., :1], dm.read_scene(files[0]))


def test_a_customary_fill_is_real_inside_the_range_of_the_data():
    scan = np.int16(np.where(TRUTH == 1, -1000 + CUBE[..., 0] % 5 - 2, 40 * TRUTH))
    assert (scan == -999).any() and quick(epochs=1).fit(scan, TRUTH).predict(scan).all()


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
    assert model.score(tmp_path) == 1 and model._reading.scaling["scale"].max() < 60
    assert np.abs(read_image_folder(tmp_path, 8).pixels).max(axis=(0, 2, 3)).round(-2).tolist() == [0] * 5 + [100]


def test_a_photograph_is_read_alike_at_any_depth_and_in_any_company():
    values, labels = chips(3)
    model = fitted(values, labels)
    for other in (values / 255, np.uint16(values * 257)):
        np.testing.assert_allclose(model.predict_proba(other), model.predict_proba(values), atol=1e-4)
    mixed = [values[0] / 255, values[1] * 1.0, np.uint8(values[2]), np.uint16(values[3] * 257)]
    np.testing.assert_allclose(model.predict_proba(mixed), model.predict_proba(values[:4]), atol=1e-4)
    with pytest.raises(ValueError, match="Image 1 has no data"):
        model.predict([values[0], np.nan * values[1]])


def test_split_folders(tmp_path):
    for number, (chip, name) in enumerate(zip(*chips(3))):
        split = ("train", "train", "train", "train", "Valid", "test")[number // 2]
        (folder := tmp_path / split / (name if split != "test" else "dark")).mkdir(parents=True, exist_ok=True)
        Image.fromarray(chip.astype(np.uint8)).save(folder / f"{number}.png")
    model = fitted(tmp_path)
    assert model.classes_.tolist() == ["bright", "dark"] and "validation" in model.history_[0]
    assert (model.score(tmp_path / "train"), model.score(tmp_path)) == (1, 0.5)
    (tmp_path / "test").rename(tmp_path / ".hidden")
    with pytest.raises(ValueError, match="no test folder"):
        model.score(tmp_path)
