"""MorphLayer takes what nn.Conv2d takes."""

import numpy as np
import pytest
import torch
from literal import assert_like_literal
from skimage import data, morphology
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.units import KINDS, UNITS


@pytest.mark.parametrize("seed", range(24))
def test_shapes_of_a_convolution_and_gradients_of_the_literal_form(seed):
    rng = np.random.default_rng(seed)
    groups, pairs = int(rng.choice([1, 2, 5])), rng.integers((1, 1, 0, 1), (5, 4, 4, 3), (2, 4)).T.tolist()
    arguments = *map(tuple, pairs), groups, seed % 2 == 0, ("zeros", "replicate", "reflect", "circular")[seed % 4]
    x = torch.randn(2, 10, 11, 18).round().requires_grad_()
    layer = dm.MorphLayer(10, dict.fromkeys(UNITS, 1), *arguments, init="random")
    assert layer(x).shape == nn.Conv2d(10, 10, *arguments)(x).shape
    assert_like_literal(lambda: layer(x), [x, *layer.parameters()])


@pytest.mark.parametrize("channels, size, stride", [(16, 3, 1), (30, 3, 2), (2, 5, 2), (2, 11, 4), (1, 7, 1)])
@pytest.mark.parametrize("threads", [1, 2])
def test_every_route_with_a_last_sheet_that_is_not_full(channels, size, stride, threads):
    torch.set_num_threads(threads)
    x = (2 * torch.randn(5, channels, *((5, 8) if channels > 2 else (19, 17)))).round().requires_grad_()
    layer = dm.MorphLayer(channels, dict.fromkeys(UNITS, 1), size, stride, init="random", points=12)
    assert_like_literal(lambda: layer(x), [x, *layer.parameters()], ["numba"])
    layer.requires_grad_(False)
    assert_like_literal(lambda: layer(x), [x], ["numba"])


@pytest.mark.parametrize("size, dilation", [((5, 5), 1), ((2, 3), 1), ((3, 3), 2)])
def test_each_group_filters_its_own_channel(size, dilation):
    units = {"erosion": 3, "closing": 3, "dilation": 3}
    layer = dm.MorphLayer(3, units, size, dilation=dilation, groups=3, padding_mode="circular")
    masks = np.random.default_rng(0).random((9, *size)) < 0.6
    layer.set_footprints(masks)
    nn.init.ones_(layer.pointwise)
    assert layer.kinds == ["closing", "erosion", "dilation"] * 3 and (layer.footprints() == masks).all()
    x = torch.rand(3, 12, 13)
    for unit, (kind, plane) in enumerate(zip(layer.kinds, layer(x).detach().numpy())):
        spread = np.zeros([dilation * (side - 1) + 1 for side in size], bool)
        spread[::dilation, ::dilation] = masks[unit]
        np.testing.assert_array_equal(plane, getattr(morphology, kind)(x[unit // 3].numpy(), spread, mode="wrap"))


def test_a_count_of_units_means_the_eight_kinds():
    assert dm.MorphLayer(in_channels=1, out_channels=16, kernel_size=3).kinds == list(np.repeat(KINDS, 2))


def test_reset_parameters_and_a_start_on_the_meta_device():
    expected = dm.MorphLayer(4, 8, 3, init="random", dtype=torch.float64).state_dict()
    layer = dm.MorphLayer(4, 8, 3, init="random", device="meta", dtype=torch.float64)
    assert layer(torch.empty(2, 4, 9, 9, device="meta")).shape == (2, 8, 9, 9)
    torch.manual_seed(0)
    layer.to_empty(device="cpu").reset_parameters()
    torch.testing.assert_close(layer.state_dict(), expected)


@pytest.mark.parametrize("seed", range(4))
def test_plain_adam_improves_on_a_noisy_input(seed):
    torch.manual_seed(seed)
    clean = (
        torch.from_numpy(data.camera() / np.float32(255)).view(16, 32, 16, 32).transpose(1, 2).flatten(0, 1)[:, None]
    )
    noisy = torch.where(torch.rand_like(clean) < 0.1, 1.0, clean)
    layer = dm.MorphLayer(1, {"opening": 1}, 3)
    optimizer = torch.optim.Adam(layer.parameters())
    for batch in torch.randint(128, (200, 8)):
        optimizer.zero_grad()
        nn.functional.mse_loss(layer(noisy[batch]), clean[batch]).backward()
        optimizer.step()
    errors = [nn.functional.mse_loss(x[128:], clean[128:]) for x in (layer(noisy), noisy)]
    assert errors[0] < errors[1] / 2


def test_a_mask_is_no_filter():
    with pytest.raises(ValueError, match="use erosion or dilation"):
        dm.morph2d(torch.rand(1, 1, 8, 8), torch.ones(1, 3, 3), "erosion")
    with pytest.raises(ValueError, match="structure="):
        dm.MorphLayer(1, 1, 3).set_footprints(np.where(np.eye(3), 0, -np.inf)[None])
