"""The defaults on data unlike the benchmarks', and inside a host program."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy import ndimage

import deepmorph_nb as dm
from deepmorph_nb.estimators import segmenter
from deepmorph_nb.training.holdout import hold_back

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


def field(rng, sigma, side=96):
    values = ndimage.gaussian_filter(rng.normal(size=(side, side)), sigma)
    return values / values.std()


def iou(found, mask):
    return (found & mask).sum() / (found | mask).sum()


def fitted(pairs, steps=150, **arguments):
    return dm.Segmenter(epochs=1, settings={"steps": steps, "side": 40}, **arguments).fit(*map(list, zip(*pairs)))


def scratched(seed):
    rng = np.random.default_rng(seed)
    mask = np.abs(field(rng, 10)) < 0.09
    return (140 + 4 * field(rng, 15) + 6 * field(rng, 0.6) - 55 * mask).astype(np.uint8), mask


def test_other_light_and_a_gap_cost_little_and_tiles_still_agree(tmp_path):
    fitted(map(scratched, range(3))).save(tmp_path / "model.safetensors")
    model, (image, mask) = dm.load(tmp_path / "model.safetensors"), scratched(9)
    for light in (lambda x: x, lambda x: x / 2, np.sqrt, np.square):
        assert iou(model.predict((255 * light(image / 255)).astype(np.uint8)), mask) > 0.85
    gap = np.pad(np.ones((20, 30), bool), ((30, 46), (40, 26)))
    assert (model.predict(np.where(gap, np.nan, image)) != model.predict(image))[~gap].sum() < 15
    wide, margin = np.hstack([scratched(seed)[0] for seed in range(4)]), model.margin_
    whole = model.predict_proba(wide)
    np.testing.assert_allclose(model.predict_proba(wide, tile=70), whole, atol=1e-4)
    np.testing.assert_allclose(model.predict_proba(wide[:, 37:])[:, margin:], whole[:, 37 + margin :], atol=1e-4)


def test_a_class_that_only_its_level_tells_is_learned_and_a_gap_in_it_stays_local():
    rng = np.random.default_rng(0)
    masks = [field(rng, 14) > 0 for _ in range(3)]
    model = fitted([(90 * (1 + mask) * (1 + 0.04 * field(rng, 0.6)), mask) for mask in masks], steps=80)
    for is_bright in (False, True):
        image = 90 * (1 + is_bright) * (1 + 0.04 * field(rng, 0.6))
        image[30:70, 20:50] = np.nan
        assert (model.predict(image) == is_bright)[np.isfinite(image)].all()


def test_left_is_told_from_right(caplog):
    def pair(seed):
        rng = np.random.default_rng(seed)
        squares = ndimage.maximum_filter(rng.random((96, 96)) < 0.002, 9)
        return 100 + 60 * squares + rng.normal(0, 4, squares.shape), squares & ~ndimage.shift(squares, (0, 3), order=0)

    with caplog.at_level("INFO", "deepmorph_nb"):
        model, (image, mask) = fitted(map(pair, range(3)), steps=200), pair(9)
    assert "up-down flips" in caplog.text and iou(model.predict(image), mask) > 0.8


def test_a_warm_start_is_never_scored_on_pixels_that_it_trained_on(tmp_path, monkeypatch):
    held = []
    monkeypatch.setattr(segmenter, "hold_back", lambda *given: held.append(hold_back(*given)) or held[-1])
    images, masks = map(list, zip(*map(scratched, range(3))))
    dm.Segmenter(settings={"steps": 1}, warm_start=True).fit(images[:2], masks[:2]).save(tmp_path / "model")
    model = dm.load(tmp_path / "model").set_params(seed=1).fit(images[::-1], masks[::-1])
    before, after = ([mask < 0 for mask in each.rest.masks] for each in held)
    assert np.array_equal(before, after[:0:-1]) and before[0].any() and after[0].any()
    model.set_params(epochs=1).fit(images, masks).set_params(epochs=None).fit(images, masks)
    assert "validation" not in model.history_[-1]
