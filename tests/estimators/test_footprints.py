"""learn_footprint finds the footprint, and warns when and only when it has not."""

import numpy as np
import pytest
from skimage import data, morphology

import deepmorph_nb as dm

PHOTO, CORNER = data.camera()[150:250, 200:300], np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]], bool)


@pytest.mark.parametrize("op", ["erosion", "dilation", "opening", "closing", "white_tophat", "black_tophat"])
@pytest.mark.parametrize("size", [4, 7])
def test_learn_footprint_generalises(op, size):
    rng = np.random.default_rng(size)
    hidden, (before, unseen) = rng.random((size, size)) < 0.5, rng.integers(256, size=(2, 3, 40, 40), dtype=np.uint8)
    hidden[size // 2, size // 2] = True

    def apply(images, footprint):
        return np.stack([getattr(morphology, op)(image, footprint, mode="ignore") for image in images])

    found = dm.learn_footprint(before, apply(before, hidden), op, size, channel_axis=0)
    np.testing.assert_array_equal(apply(unseen, found), apply(unseen, hidden))


@pytest.mark.parametrize("mode", ["nearest", "constant", "wrap"])
def test_the_border_mode_of_the_targets_does_not_matter(mode):
    found = dm.learn_footprint(PHOTO, morphology.erosion(PHOTO, CORNER, mode=mode), "erosion", 5)
    np.testing.assert_array_equal(found, np.pad(CORNER, 1))


@pytest.mark.parametrize("op", ["erosion", "opening"])
def test_strong_noise_is_no_reason_to_warn(op):
    rng = np.random.default_rng(0)
    before = rng.random((4, 60, 60))
    after = getattr(dm, op)(before, CORNER, mode="nearest", channel_axis=0) + rng.normal(0, 0.2, before.shape)
    np.testing.assert_array_equal(dm.learn_footprint(list(before), list(after), op, 3), CORNER)


@pytest.mark.parametrize("op", ["erosion", "opening"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_window_that_is_too_small_gets_a_warning(op, noise):
    after = getattr(dm, op)(PHOTO, morphology.disk(3)) + np.random.default_rng(0).normal(0, noise, PHOTO.shape)
    with pytest.warns(UserWarning, match="larger size"):
        dm.learn_footprint(PHOTO, after, op, 5)


def test_colours_and_masks():
    photo = data.astronaut()[100:140, 200:240]
    after = dm.dilation(photo, CORNER, channel_axis=-1)
    np.testing.assert_array_equal(dm.learn_footprint(photo, after, "dilation", 3, channel_axis=-1), CORNER)
    with pytest.raises(ValueError, match="channel_axis"):
        dm.learn_footprint(photo, after, "dilation", 3)
    with pytest.raises(ValueError, match="masked"):
        dm.learn_footprint(np.ma.masked_greater(PHOTO, 100), PHOTO, "dilation", 3)


@pytest.mark.filterwarnings("error")
def test_a_footprint_without_its_centre_is_found_without_a_warning():
    image, corner = np.random.default_rng(0).random((30, 30)), np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]], bool)
    found = dm.learn_footprint(image, dm.erosion(image, corner, mode="nearest"), "erosion", 3)
    np.testing.assert_array_equal(found, corner)
