"""Every fast path against the literal equations, and those against SciPy."""

import numpy as np
import pytest
import torch
from literal import assert_like_literal
from scipy import ndimage
from skimage import morphology

import deepmorph_nb as dm
from deepmorph_nb.units import KINDS, UNITS


def draw_image(rng, least=1):
    x = torch.randn(*rng.integers(1, 4, 2), *rng.integers(least, least + 20, 2))
    return (x.round() if rng.random() < 0.5 else x).requires_grad_()  # rounding makes ties


@pytest.mark.parametrize("seed", range(60))
def test_morph2d(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    size, stride = int(rng.choice([1, 2, 3, 3, 4, 5, 9, 11, 17])), int(rng.integers(1, 5))
    padding, op = int(rng.integers(size + 1)), ("erosion", "dilation")[seed % 2]
    x = draw_image(rng, least=max(1, size - 2 * padding))
    weight = torch.randn(int(rng.integers(1, min(size**2, 130) + 3)), size, size, requires_grad=True)
    torch.set_num_threads(1 + seed % 3)
    assert_like_literal(lambda: dm.morph2d(x, weight, op, stride, padding), [x, weight])


@pytest.mark.parametrize("seed", range(48))
def test_layer(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    x, units = draw_image(rng), {list(KINDS)[seed % 8]: 2} if seed < 16 else int(rng.integers(1, 11))
    size, stride = int(rng.choice([1, 3, 3, 5, 11])), int(rng.choice([1, 1, 2, 3, 4]))
    layer = dm.MorphLayer(x.shape[1], units, size, stride, mirror=seed % 3 > 0, init=rng.choice(["random", "identity"]))
    torch.set_num_threads(1 + seed % 3)
    assert_like_literal(lambda: layer(x), [x, *layer.parameters()])


@pytest.mark.parametrize("seed", range(24))
def test_layer_with_the_flip_gradient(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    x, size, stride = draw_image(rng), [1, 3, (2, 5), 5][seed % 4], int(rng.choice([1, 1, 2]))
    options = {"dilation": 1 + (seed % 8 == 1), "groups": x.shape[1] if seed % 2 else 1, "points": 1 + seed % 7}
    units = {kind: x.shape[1] for kind in rng.choice(list(UNITS), 2).tolist()}
    layer = dm.MorphLayer(x.shape[1], units, size, stride, init="random", gradient="flip", **options)
    torch.set_num_threads(1 + seed % 3)
    assert_like_literal(lambda: layer(x), [x, *layer.parameters()])


def test_both_gradients_belong_to_the_same_filter():
    flip, paper = (dm.MorphLayer(2, 8, 5, 2, gradient=gradient) for gradient in ("flip", "algorithm1"))
    masks, x = torch.rand(8, 5, 5) < 0.4, torch.randn(3, 2, 12, 13)
    for layer in (flip, paper):
        layer.set_footprints(masks)
        torch.nn.init.ones_(layer.pointwise)
    assert torch.equal(flip(x), paper(x)) and np.array_equal(flip.footprints(), masks)


@pytest.mark.parametrize("padding", [0, 1, 2])
@pytest.mark.parametrize("shape", [(1, 7, 9, 35), (1, 3, 3, 16), (2, 1, 40, 18)])
def test_3x3_on_long_rows_and_part_filled_sheets(shape, padding):
    x, weight = torch.randn(shape).round().requires_grad_(), torch.randn(9, 3, 3, requires_grad=True)
    assert_like_literal(lambda: dm.morph2d(x, weight, "erosion", padding=padding), [x, weight])


@pytest.mark.parametrize("size, stride", [(7, 1), (11, 4), (19, 3)])
def test_large_footprints_on_a_larger_image(size, stride):
    layer, x = dm.MorphLayer(1, 8, size, stride, init="random"), (9 * torch.randn(1, 1, 21, 34)).round()
    assert_like_literal(lambda: layer(x), [x.requires_grad_(), *layer.parameters()])


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_gradients_that_nobody_needs_do_not_change_the_others(stride):
    x, layer = torch.randn(2, 2, 9, 9), dm.MorphLayer(2, 8, 3, stride, init="random")
    assert_like_literal(lambda: layer(x), list(layer.parameters()))
    layer.requires_grad_(False)
    assert_like_literal(lambda: layer(x), [x.requires_grad_()])


@pytest.mark.parametrize("op, reference", [("erosion", ndimage.minimum_filter), ("dilation", ndimage.maximum_filter)])
def test_literal_is_scipy(op, reference):
    x, weight = torch.randn(1, 1, 12, 13), torch.randn(6, 5, 5)
    mask = (dm.max_binarize(weight).sum(0) > 0).numpy()
    with dm.backend("literal"):
        out = dm.morph2d(x, weight, op, padding=2)
    np.testing.assert_array_equal(out[0, 0], reference(x[0, 0].numpy(), footprint=mask, mode="constant"))


@pytest.mark.parametrize("backend", ["portable", "numba"])
def test_nan_is_never_hidden(backend):
    x = torch.randn(1, 1, 9, 9)
    x[0, 0, 4, 4] = torch.nan
    with dm.backend(backend):
        assert dm.morph2d(x, torch.eye(9).view(9, 3, 3), "erosion", padding=1).isnan().sum() == 9
        assert dm.MorphLayer(1, 8, 3)(x).isnan().any()


@pytest.mark.parametrize("seed", range(24))
def test_fixed_footprints(seed):
    rng = np.random.default_rng(seed)
    image = rng.integers(100, size=rng.integers(1, 150, 2)).astype((np.uint8, np.int16, np.float32)[seed % 3])
    footprint = rng.random(rng.integers(1, 14, 2)) < rng.choice([0.3, 0.9, 1])
    footprint[len(footprint) // 2, footprint.shape[1] // 2] = True
    torch.set_num_threads(1 + seed % 2)
    for name in ("erosion", "dilation", "opening", "closing", "white_tophat", "black_tophat"):
        expected = getattr(morphology, name)(image, footprint, mode="ignore")
        np.testing.assert_array_equal(getattr(dm, name)(image, footprint), expected, strict=True)


@pytest.mark.parametrize("seed", range(10))
def test_reconstruction(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.integers(30, size=(2, *rng.integers(2, 60, 2))), 0).astype(np.float32)
    low[rng.random(low.shape) < 0.95] = 0
    for marker, mask, method in ((low, high, "dilation"), (-low, -high, "erosion")):
        expected = morphology.reconstruction(marker, mask, method)
        np.testing.assert_array_equal(dm.reconstruction(marker, mask, method), expected)
