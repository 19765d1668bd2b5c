"""Non-flat layers, flip layers, and those for spectra and volumes."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.operators import stages
from deepmorph_nb.operators.flips import SCORE_LIMIT
from deepmorph_nb.units import UNITS

LAYERS = {1: dm.MorphLayer1d, 2: dm.MorphLayer, 3: dm.MorphLayer3d}
EVERY_KIND = dict.fromkeys(UNITS, 1)
pytestmark = [pytest.mark.parametrize("dims", LAYERS), pytest.mark.parametrize("flat", [True, False])]


def random_layer(dims, flat, *arguments, **options):
    layer = LAYERS[dims](*arguments, gradient="flip", flat=flat, init="random", **options)
    for weight in layer.parameters():
        nn.init.uniform_(weight, -0.2, 0.2)
    return layer


def by_scipy(kind, x, first, second):
    """A unit's core, as the paper's equations have it."""

    def erode(x, heights):
        inside = heights > -np.inf
        return ndimage.grey_erosion(x, footprint=inside, structure=np.where(inside, heights, 0), mode="constant")

    sign, stages, skip, _ = UNITS[kind]
    r = erode(z := sign * x, first)
    if stages > 1:
        r = -erode(erode(-r, np.zeros((3,) * x.ndim)) if stages == 3 else -r, second)
    return [sign * r, z - r, sign * np.minimum(r, z)][skip]


def test_every_kind_equals_scipy(dims, flat):
    layer = random_layer(dims, flat, 2, EVERY_KIND, (3, 5, 3)[:dims], bias=False)
    x, first, second = torch.randn(2, *(9, 7, 6)[:dims]), layer.structures(), layer.structures(2)
    cores = [[by_scipy(kind, each, a, b) for each in x.numpy()] for kind, a, b in zip(layer.kinds, first, second)]
    expected = np.einsum("uc...,uc->u...", cores, layer.pointwise.detach())
    np.testing.assert_allclose(layer(x).detach(), expected, atol=1e-6)


def test_back_ends_agree_however_the_channels_are_cut(dims, flat, monkeypatch):
    layer = random_layer(dims, flat, 4, EVERY_KIND, (2, 3, 1)[:dims], 2, dilation=(2, 1, 1)[:dims], groups=2)
    x, results = torch.randn(2, 4, *(7, 6, 5)[:dims]).round().requires_grad_(), []
    for name in ("literal", "portable", "numba"):
        with dm.backend(name):
            y = layer(x)
        results.append([y, *torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()])])
        assert torch.equal(y, results[0][0])
        torch.testing.assert_close(results[-1], results[0], atol=1e-4, rtol=1e-4)
        monkeypatch.setattr(stages, "PART_VALUES", 1)
        monkeypatch.setattr(stages, "KEPT_VALUES", 0)


@pytest.mark.parametrize("padding_mode", ["zeros", "reflect", "replicate", "circular"])
def test_the_geometry_is_a_convolutions(dims, flat, padding_mode):
    """With one pixel in its footprint, an erosion is a convolution with one tap."""
    arguments = (4, 3, 2)[:dims], (3, 1, 2)[:dims], (2, 0, 1)[:dims], (2, 1, 3)[:dims], 1, False, padding_mode
    conv, layer = getattr(nn, f"Conv{dims}d")(1, 1, *arguments), LAYERS[dims](1, {"erosion": 1}, *arguments, flat=flat)
    conv.weight.detach().zero_().view(-1)[-1] = 1
    if flat:
        layer.set_footprints(conv.weight[:, 0].detach())
    else:
        layer.weight.detach().copy_(100 * (conv.weight - 1))
    x = torch.randn(2, 1, *(11, 6, 7)[:dims])
    torch.testing.assert_close(layer(x), conv(x))
    assert layer(x[0]).shape == conv(x[0]).shape and layer(x[:0]).shape == conv(x[:0]).shape


def test_gradcheck_where_it_is_smooth(dims, flat):
    layer = random_layer(dims, flat, 2, EVERY_KIND, 3, padding_mode="circular", dtype=torch.float64)
    smooth = {name: value for name, value in layer.named_parameters() if not flat or "weight" not in name}

    def function(x, *values):
        return torch.func.functional_call(layer, dict(zip(smooth, values)), x)

    x = torch.randn(1, 2, *[4] * dims, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (x, *smooth.values()), fast_mode=True)


def test_a_large_layer_keeps_no_map_for_each_unit_and_channel(dims, flat, monkeypatch):
    monkeypatch.setattr(stages, "KEPT_VALUES", 1000)
    layer, x, kept = random_layer(dims, flat, 16, 16, 3), torch.randn(2, 16, *[8] * dims, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        layer(x)
    assert sum(kept) < 2 * x.numel() + 4 * sum(weight.numel() for weight in layer.parameters())


def test_only_scores_are_limited_and_only_in_training(dims, flat):
    layer, x = random_layer(dims, flat, 1, 8, 3), torch.randn(1, 1, *[5] * dims)
    layer.weight.detach().mul_(50)[0] -= 20
    before = layer.eval()(x)
    assert layer.weight.abs().max() > 1
    penalty = layer.weight.square().sum()
    assert torch.equal(after := layer.train()(x), before) and (layer.weight.abs().max() <= SCORE_LIMIT) == flat
    (penalty + after.sum()).backward()


def test_nan_spreads_and_mistakes_are_named(dims, flat):
    layer, x = random_layer(dims, flat, 1, {"opening": 1}, 3), torch.randn(2, 1, *[9] * dims)
    x[0, 0, 4] = torch.nan
    assert layer(x).isnan().flatten(1).any(1).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"must be \(N, C, "):
        layer(x[None])
    with pytest.raises(ValueError, match="kernel_size"):
        LAYERS[dims](1, 1, (3,) * 4, flat=flat)
    with pytest.raises(ValueError, match="must be" if flat else "heights"):
        layer.set_footprints(np.ones((1, 2)))
