"""The shape losses and `fill_holes`, against MONAI and SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import deepmorph_nb as dm


@pytest.fixture
def monai():
    if not hasattr(torch.jit, "interface"):
        pytest.skip("MONAI's losses need TorchScript, which PyTorch 2.16 has removed")
    return pytest.importorskip("monai.losses.cldice")


LOSSES = dm.cldice_loss, dm.boundary_loss
SHAPES = (2, 3, 20, 23), (2, 2, 9, 10, 11)


def blobs(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return torch.from_numpy(ndimage.gaussian_filter(noise, (0, 0, *[1.5] * (len(shape) - 2)))).mul(15).sigmoid()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("iterations", [0, 1, 4])
def test_the_skeleton_and_its_gradient_are_monais(shape, iterations, monai):
    x, weights = blobs(shape).requires_grad_(), blobs(shape, 1)
    ours, theirs = dm.soft_skeleton(x, iterations), monai.soft_skel(x, iterations)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, x, weights) for each in (ours, theirs)))


@pytest.mark.parametrize("shape", SHAPES)
def test_cldice_is_monais_for_each_class_once_no_core_is_left(shape, monai):
    p, target = blobs(shape), blobs(shape, 1) > 0.5
    theirs = monai.SoftclDiceLoss(20, smooth=1e-12)(*(each.flatten(0, 1)[:, None].double() for each in (p, target)))
    torch.testing.assert_close(dm.cldice_loss(p, target, 20), theirs)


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


def two_classes_of_three():
    target = torch.zeros(1, 24, 24, dtype=torch.long)
    target[:, 4:7, 2:-2] = 1
    return torch.nn.functional.one_hot(target, 3).movedim(-1, 1).float(), target


@pytest.mark.parametrize("loss", [dm.cldice_loss, dm.boundary_loss])
def test_the_background_is_left_out_after_the_indices_become_planes(loss):
    planes, target = two_classes_of_three()
    predicted = torch.rand(planes.shape).softmax(1)
    expected = loss(predicted[:, 1:], planes[:, 1:])
    assert loss(predicted, target, include_background=False) == expected != loss(predicted, target)
    assert loss(predicted[:, 1:2], target, include_background=False) == loss(predicted[:, 1:2], target)


@pytest.mark.parametrize("loss", [dm.cldice_loss, dm.boundary_loss])
@pytest.mark.parametrize("channels, void", [(slice(None), -100), (slice(None), 255), (slice(1, 2), 255)])
def test_void_pixels_add_nothing(loss, channels, void):
    planes, target = two_classes_of_three()
    predicted = planes[:, channels].clone()
    predicted[..., 12:] = torch.rand(24, 12)
    target[..., 12:] = void
    assert loss(predicted, target, ignore_index=void) == 0
    (gradient,) = torch.autograd.grad(loss(predicted.requires_grad_() / 2, target, ignore_index=void), predicted)
    assert gradient[..., :12].any() and not gradient[..., 12:].any()
    with pytest.raises(ValueError, match="ignore_index"):
        loss(predicted, target)


@pytest.mark.parametrize("dims", [2, 3])
def test_cldice_counts_shapes_that_are_thicker_than_its_iterations(dims):
    slab = torch.zeros(1, 1, *[16] * dims)
    slab[:, :, 3:12] = 1
    assert dm.cldice_loss(slab, slab, 2) == 0
    assert min(dm.cldice_loss(0 * slab, slab, 2), dm.cldice_loss(slab, 0 * slab, 2)) > 0.9


def test_on_an_empty_target_the_boundary_loss_grows_with_false_edges():
    predicted = torch.zeros(1, 1, 20, 20)
    predicted[..., 5:9, 5:9] = 0.5
    loss = dm.boundary_loss(predicted.requires_grad_(), torch.zeros(1, 20, 20), width=1)
    loss.backward()
    assert loss.item() == pytest.approx(6 / (6 + 76)) and predicted.grad[..., 5:9, 5:9].sum() > 0.1
