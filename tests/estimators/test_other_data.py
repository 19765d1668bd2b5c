"""The defaults on data unlike the benchmarks', and inside a host program."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import deepmorph_nb as dm

TRUTH = np.kron([[1, 2], [3, 1]], np.ones((8, 8), int))
SCENE = np.random.default_rng(0).random((4, 6))[TRUTH] + np.random.default_rng(1).normal(0, 0.03, (16, 16, 6))


def chances(seed=0):
    pixels = dm.PixelClassifier(epochs=1, window=5, seed=seed).fit(SCENE, TRUTH)
    masks = dm.Segmenter(epochs=1, settings={"steps": 3}, seed=seed).fit(SCENE, TRUTH)
    images = dm.ImageClassifier("convnet", epochs=1, image_size=8, seed=seed).fit([SCENE, -SCENE] * 2, [0, 1] * 2)
    return np.concatenate([model.predict_proba(SCENE).ravel() for model in (pixels, masks, images)])


@contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("state", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu"), doubles])
def test_the_hosts_state_changes_nothing_and_is_kept(state):
    with state():
        before = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")
        found = chances()
        assert (torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")) == before
    assert np.array_equal(found, chances())


def test_fits_in_threads_keep_their_seeds():
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(list(pool.map(chances, range(3))), list(map(chances, range(3))), atol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_predicts():
    script = """
import multiprocessing, numpy as np, torch, deepmorph_nb as dm
torch.set_num_threads(2)
image = np.random.default_rng(0).random((300, 300))
model = dm.Segmenter("one_unit", epochs=1, settings={"steps": 2}).fit(image, image > 0.9)
right = model.predict(image)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert (pool.apply_async(model.predict, [image]).get(90) == right).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_bands_in_other_units_do_not_hide_the_rest():
    stack = np.dstack([SCENE, 500 * np.random.default_rng(2).normal(size=(16, 16, 3))])
    labels = TRUTH * (np.random.default_rng(3).random(TRUTH.shape) < 0.3)
    scores = [
        dm.PixelClassifier("profile_forest", window=1, components=n).fit(stack, labels).score(stack, TRUTH)
        for n in (3, "auto")
    ]
    assert scores[0] < 0.8 < 0.97 < scores[1]


def test_stripes_are_not_turned_into_each_other():
    rng = np.random.default_rng(0)
    waves = [np.sin(np.arange(16) * rng.uniform(0.6, 1) + rng.uniform(0, 7))[:, None] * np.ones(16) for _ in range(64)]
    images, labels = [wave.T if n % 2 else wave for n, wave in enumerate(waves)], np.arange(64) % 2
    model = dm.ImageClassifier("convnet", epochs=25, image_size=16).fit(images[:32], labels[:32])
    assert model.score(images[32:], labels[32:]) > 0.9


def test_hot_pixels_and_noise_in_an_empty_band_stay_local(tmp_path):
    rng, mask = np.random.default_rng(0), np.kron(np.eye(4, dtype=bool), np.ones((12, 12), bool))
    image = np.dstack([100 + 50 * mask + rng.normal(0, 5, mask.shape), 0 * mask])
    dm.Segmenter(epochs=1).fit(image, mask).save(tmp_path / "model.safetensors")
    image[..., 1], image[20, 30, 0] = rng.normal(0, 3, mask.shape), 65535
    assert (dm.load(tmp_path / "model.safetensors").predict(image) != mask).sum() < 25
