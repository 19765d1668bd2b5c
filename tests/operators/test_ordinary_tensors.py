"""Tensors and arrays as other libraries hand them over."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import deepmorph_nb as dm

CALLS = {
    "layer": lambda: dm.MorphLayer(4, 8, 3, init="random"),
    "flip layer": lambda: dm.MorphLayer(4, 8, 3, stride=2, gradient="flip"),
    "non-flat layer": lambda: dm.MorphLayer(4, 8, 3, padding=0, flat=False),
    "opening": lambda: dm.opening,
    "filled holes": lambda: dm.fill_holes,
    "skeleton": lambda: dm.soft_skeleton,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_meta_tensor_gives_the_plain_result_and_gradient(name):
    if not hasattr(torch.jit, "interface"):
        pytest.skip("MONAI needs TorchScript, which PyTorch 2.16 has removed")
    from monai.data import MetaTensor

    call, x = CALLS[name](), torch.rand(2, 4, 9, 9)
    found = []
    for given in (x.clone().requires_grad_(), MetaTensor(x.clone()).requires_grad_()):
        out = call(given)
        out.square().sum().backward()
        found.append([out.as_subclass(torch.Tensor), given.grad.as_subclass(torch.Tensor)])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "skeleton"])
def test_channels_last_comes_back(name):
    call, x = CALLS[name](), torch.rand(2, 4, 9, 9)
    out = call(x.contiguous(memory_format=torch.channels_last))
    assert out.is_contiguous(memory_format=torch.channels_last) and torch.equal(out, call(x))


@pytest.mark.parametrize("shape", [(9, 8, 3), (9, 8, 1), (2, 20, 24, 4)])
def test_a_tensor_with_its_bands_last_is_refused_until_told(shape):
    x = torch.rand(shape)
    for call in (dm.erosion, lambda x, **how: dm.reconstruction(x, x, **how)):
        with pytest.raises(ValueError, match="channel_axis=-1"):
            call(x)
        assert call(x, channel_axis=-1).shape == call(x, channel_axis=0).shape == shape
    assert dm.erosion(torch.rand(2, 64, 8, 4)).shape == (2, 64, 8, 4)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_mask_with_an_axis_of_length_one_is_a_picture(axis):
    ring = np.pad(np.pad(np.zeros((2, 2), bool), 1, constant_values=True), 1)
    filled = dm.fill_holes(np.expand_dims(ring, axis))
    np.testing.assert_array_equal(filled, np.expand_dims(ndimage.binary_fill_holes(ring), axis))


@pytest.mark.parametrize("backend", ["portable", "numba"])
def test_an_infinite_pixel_leaves_the_flip_gradient_finite(backend):
    x, layer = torch.rand(1, 1, 7, 7), dm.MorphLayer(1, {"erosion": 1}, 3, stride=2, gradient="flip")
    x[0, 0, 3, 3] = -torch.inf
    found = []
    for name in ("literal", backend):
        with dm.backend(name):
            found.append(torch.autograd.grad(layer(x).sum(), layer.weight))
    torch.testing.assert_close(*found)
