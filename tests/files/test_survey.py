"""A set of masks is read rightly, or the survey asks."""

import io

import numpy as np
import pytest
from drawings import COLOURS, drawn, read, save
from PIL import Image, ImageDraw

import deepmorph_nb as dm

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def large(seed):
    """Two classes of blobs and a thin line, at four times the size of the images."""
    picture, rng = Image.new("L", (480, 480)), np.random.default_rng(seed)
    for value, (x, y) in zip((1, 2, 1, 2), rng.integers(340, size=(4, 2)).tolist()):
        ImageDraw.Draw(picture).ellipse([x, y, x + 130, y + 100], fill=value)
    ImageDraw.Draw(picture).line(rng.integers(480, size=8).tolist(), fill=3, width=7)
    return np.array(picture)


LARGE = [large(seed) for seed in range(2)]
IMAGES = [np.uint8(30 + 50 * each[::4, ::4] + np.random.default_rng(0).integers(9, size=(120, 120))) for each in LARGE]


def shrunk(values, how=Image.Resampling.BILINEAR):
    return np.array(Image.fromarray(values).resize((120, 120), how))


def as_jpeg(values):
    Image.fromarray(values[::4, ::4]).save(file := io.BytesIO(), "JPEG", quality=75)
    return np.array(Image.open(file))


def clean(values):
    return values[::4, ::4]


@pytest.mark.parametrize(
    "spoil, palette, classes",
    [
        (shrunk, np.uint8([0, 255, 255, 255]), [0, 255]),
        (shrunk, np.uint8([0, 0, 0, 255]), [0, 255]),
        (shrunk, np.float32([0, 1, 1, 1]), [0, 1]),
        (as_jpeg, np.uint8([0, 0, 0, 255]), [0, 255]),
        (shrunk, COLOURS[[0, 1, 2, 0]], [0, 1, 2]),
        (clean, np.uint8([0, 255, 255, 128]), [0, 128, 255]),
        (clean, np.uint8([10, 50, 210, 190]), [10, 50, 190, 210]),
        (clean, COLOURS, [0, 1, 2, 3]),
        (clean, np.uint8([(0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0)]), [0, 1, 2, 3]),
    ],
)
def test_what_the_set_settles(spoil, palette, classes):
    assert read(IMAGES, [spoil(palette[each]) for each in LARGE])[0].classes.tolist() == classes


@pytest.mark.parametrize(
    "spoil, palette",
    [
        (shrunk, np.uint8([0, 85, 255, 170])),
        (shrunk, COLOURS),
        (as_jpeg, COLOURS),
        (shrunk, np.uint8([0, 128, 128, 0])),
    ],
)
def test_a_class_is_never_dropped_with_the_strays(spoil, palette):
    with pytest.raises(ValueError, match="mask_values"):
        read(IMAGES, [spoil(palette[each]) for each in LARGE])


def test_class_numbers_in_a_jpeg_are_refused():
    with pytest.raises(ValueError, match="JPEG"):
        read(IMAGES[0], save("a.jpg", clean(LARGE[0])))


def test_a_model_of_smoothed_masks_refuses_one_of_0_and_1():
    model = dm.Segmenter().fit(IMAGES, [shrunk(np.uint8(255 * (each > 0))) for each in LARGE])
    with pytest.raises(ValueError, match=r"classes \[1\]"):
        model.score(IMAGES[0], np.uint8(clean(LARGE[0]) > 0))


def test_strokes_are_asked_about_and_then_learned_without_a_background():
    image, mask, ((_, left, top, *_),) = drawn(0, (2,))
    strokes = np.zeros_like(mask)
    strokes[34:36, 5:60], strokes[top + 3 : top + 5, left + 3 : left + 6] = 1, 2
    with pytest.raises(ValueError, match="unlabelled=0"):
        read(image, strokes)
    assert read(image, strokes, unlabelled=0)[0].classes.tolist() == [1, 2]


def test_eight_organs_are_not_merged():
    organs = np.kron(np.insert(np.arange(1, 9), range(8), 0).reshape(4, 4), np.ones((6, 6), int))
    with pytest.raises(ValueError, match="mask_values"):
        read([20 * organs] * 2, [organs, organs % 8])


def test_vocs_void_is_ignored():
    image, mask, _ = drawn(0)
    mask[0], palette = 255, np.zeros((256, 3), np.uint8)
    palette[:4], palette[255] = COLOURS, (224, 224, 192)
    assert np.array_equal(read(image, save("a.png", mask, palette))[1][0], np.where(mask == 255, -1, mask.astype(int)))


def test_numbers_beside_colours_cannot_be_matched():
    image, mask, _ = drawn(0)
    with pytest.raises(ValueError, match="one way in all"):
        read([image] * 2, [mask, COLOURS[mask]])
