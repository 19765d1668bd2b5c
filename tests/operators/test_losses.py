"""The shape losses and `fill_holes`, against MONAI and SciPy."""

import numpy as np
import pytest
import torch
from monai.losses.cldice import SoftclDiceLoss, soft_skel
from scipy import ndimage

import deepmorph_nb as dm

LOSSES = dm.cldice_loss, dm.boundary_loss
SHAPES = (2, 3, 20, 23), (2, 2, 9, 10, 11)


def blobs(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return torch.from_numpy(ndimage.gaussian_filter(noise, (0, 0, *[1.5] * (len(shape) - 2)))).mul(15).sigmoid()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("iterations", [0, 1, 4])
def test_the_skeleton_and_its_gradient_are_monais(shape, iterations):
    x, weights = blobs(shape).requires_grad_(), blobs(shape, 1)
    ours, theirs = dm.soft_skeleton(x, iterations), soft_skel(x, iterations)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, x, weights) for each in (ours, theirs)))


@pytest.mark.parametrize("shape", SHAPES)
def test_cldice_is_monais_for_each_class(shape):
    p, target = blobs(shape), blobs(shape, 1) > 0.5
    theirs = SoftclDiceLoss(3, smooth=1e-12)(*(each.flatten(0, 1)[:, None].double() for each in (p, target)))
    torch.testing.assert_close(dm.cldice_loss(p, target, 3), theirs)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("width", [1, 2])
def test_on_masks_the_boundary_loss_is_one_minus_boundary_iou(shape, width):
    masks, cube = [(blobs(shape, seed) > 0.3).numpy() for seed in (0, 1)], np.ones((1, 1, *[3] * (len(shape) - 2)))
    a, b = ((mask & ~ndimage.binary_erosion(mask, cube, width)).reshape(*shape[:2], -1) for mask in masks)
    expected = 1 - ((a & b).sum(2) / (a | b).sum(2)).mean()
    assert dm.boundary_loss(*map(torch.from_numpy, masks), width).item() == pytest.approx(expected)


@pytest.mark.parametrize("loss", LOSSES)
def test_indices_empty_masks_half_precision_and_nan(loss):
    p = blobs(SHAPES[0]).float().softmax(1)
    indices = blobs(SHAPES[0], 1).argmax(1)
    assert loss(p, indices) == loss(p, torch.nn.functional.one_hot(indices).movedim(-1, 1))
    empty = torch.zeros(1, 1, 8, 8, requires_grad=True)
    assert (value := loss(empty, empty.detach())) == 0 and torch.autograd.grad(value, empty)[0].isfinite().all()
    large = (torch.rand(1, 1, 600, 600) > 0.3).half()
    with torch.autocast("cpu"):
        assert loss(large, large).item() == pytest.approx(0, abs=1e-6)
    assert loss(p * torch.nan, indices).isnan()


@pytest.mark.parametrize("loss", LOSSES)
def test_mistakes_are_named(loss):
    p = blobs(SHAPES[0])
    for given, message in (((p.logit(), p), "sigmoid"), ((p, 255 * p), "target > 0"), ((p[0], p[0]), r"\(N, C, H")):
        with pytest.raises(ValueError, match=message):
            loss(*given)
    with pytest.raises(ValueError, match="from 0 to 2"):
        loss(p, torch.full((2, 20, 23), 255))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_they_compile_whole(shape):
    def total(p, target):
        return dm.cldice_loss(p, target, 2) + dm.boundary_loss(p, target) + dm.fill_holes(p).mean()

    p, target = blobs(shape).float().requires_grad_(), blobs(shape, 1).argmax(1)
    values = [each(p, target) for each in (total, torch.compile(total, fullgraph=True, backend="aot_eager"))]
    torch.testing.assert_close(*([value, *torch.autograd.grad(value, p)] for value in values))


@pytest.mark.parametrize("seed", range(18))
def test_holes_are_filled_as_by_scipy_at_every_level(seed):
    rng, dims = np.random.default_rng(seed), 1 + seed % 3
    image = rng.integers(5, size=(7,) * dims).astype((np.uint8, np.float32)[seed % 2])
    footprint = (None, np.ones((3,) * dims), (rng.random((3,) * dims) < 0.6) | (np.indices((3,) * dims)[0] == 0))[
        seed // 6
    ]
    filled = dm.fill_holes(image, footprint)
    for level in range(4):
        expected = ndimage.binary_fill_holes(image > level, footprint)
        np.testing.assert_array_equal(filled > level, expected)
        np.testing.assert_array_equal(dm.fill_holes(image > level, footprint), expected, strict=True)
    if footprint is not None or dims < 3:
        np.testing.assert_array_equal(dm.fill_holes(torch.from_numpy(image), footprint), filled)


def test_a_hole_drains_through_masked_pixels():
    pit = np.ma.masked_less([[9, 9, 9, 9, 9, 9], [9, 1, 9, 2, -1, 9], [9, 9, 9, 9, 9, 9]], 0)
    assert dm.fill_holes(pit)[1].tolist() == [9, 9, 9, 2, None, 9]
