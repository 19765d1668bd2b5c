"""A fit of a few steps predicts what it has learnt."""

import numpy as np
import pytest
from conftest import made_up_scene

import deepmorph_nb as dm


def stripes(count, seed):
    """Noisy images of fine and of coarse stripes, sorted by class."""
    rng, labels = np.random.default_rng(seed), np.repeat([1, 4], count // 2)
    rows = np.array([(np.arange(32) + rng.integers(8)) // width % 2 for width in labels])
    return list(rows[:, None, :, None] + rng.normal(0, 0.1, (count, 32, 32, 3))), labels


@pytest.mark.parametrize("method", ["convnet", "deepmorphnet_plus"])
def test_images(method):
    model = dm.ImageClassifier(method, epochs=4, image_size=32, augment=False).fit(*stripes(64, seed=0))
    assert model.score(*stripes(32, seed=1)) > 0.9


def test_pixels():
    cube, labels = made_up_scene()
    few = np.where(np.random.default_rng(0).random(labels.shape) < 0.1, labels, 0)
    assert dm.PixelClassifier("convnet", epochs=2, window=9).fit(cube, few).score(cube, labels) > 0.95


def test_masks():
    mask = np.kron(np.random.default_rng(0).random((8, 8)) < 0.3, np.ones((8, 8), int))
    image = mask + np.random.default_rng(1).normal(0, 0.1, mask.shape)
    model = dm.Segmenter("unet", epochs=1, settings={"steps": 12, "side": 32}, augment=False).fit([image], [mask])
    assert model.score([image], [mask]) > 0.8
