"""The segmenter with pretrained context, on made-up weights."""

import dask.array
import numpy as np
import pytest
import torch

import deepmorph_nb as dm
from deepmorph_nb.networks import imagenet

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def fitted(bands=1, **settings):
    image = np.random.default_rng(0).random((40, 40, bands), np.float32)
    return dm.Segmenter("pretrained_morphnet", augment=False, settings=settings).fit(image, image[..., -1] > 0.8)


def test_offline_a_fit_says_what_to_fetch(monkeypatch):
    monkeypatch.setattr(imagenet, "REPOSITORY", "timm/never-fetched")
    with pytest.raises(OSError, match="hf download timm/never-fetched"):
        fitted()


@pytest.mark.parametrize("bands", [1, 3, 7])
def test_a_saved_model_holds_the_frozen_weights(made_up_imagenet, monkeypatch, bands):
    weights = imagenet.imagenet_weights()
    monkeypatch.setattr(imagenet, "imagenet_weights", lambda: weights)
    model = fitted(bands)
    model.save("model.safetensors")
    monkeypatch.setattr(imagenet, "imagenet_weights", pytest.fail)
    loaded = dm.load("model.safetensors")
    for name, values in loaded.network_.context.resnet.state_dict().items():
        assert torch.equal(values, weights[name]), name
    image = np.random.default_rng(1).random((21, 35, bands), np.float32)
    assert np.array_equal(loaded.predict_proba(image), model.predict_proba(image))
    assert len(loaded.footprints()) == 48 and len(loaded.feature_maps(image)) == 6
    loaded.set_params(warm_start=True).fit(image, image[..., -1] > 0.8)


@pytest.mark.parametrize("local", [False, True])
def test_chunks_get_the_whole_images_probabilities(made_up_imagenet, local):
    model = fitted(local=local)
    image = np.random.default_rng(1).random((20, 1000, 1), np.float32)
    chunks = dask.array.from_array(image, chunks=(-1, 512, -1))
    tiled = chunks.map_overlap(
        model.predict_proba, (0, model.margin_, 0), boundary="none", meta=np.empty((0, 0, 0), np.float32)
    )
    np.testing.assert_allclose(tiled.compute(scheduler="single-threaded"), model.predict_proba(image), atol=1e-5)


def test_its_own_settings_reach_the_network(made_up_imagenet):
    context = fitted(stages=2, context=4).network_.context
    assert [mixer[1].out_channels for mixer in context.mixers] == [4, 4]
    with pytest.raises(ValueError, match="stages"):
        fitted(stages=5)
