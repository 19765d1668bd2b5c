"""How a fresh layer starts, and what it refuses to build."""

import pytest
import torch
from torch import nn

import deepmorph_nb as dm


@pytest.mark.parametrize("kind", [dm.MorphLayer1d, dm.MorphLayer, dm.MorphLayer3d])
@pytest.mark.parametrize("options", [{}, {"gradient": "flip"}, {"points": 3}, {"groups": 4}])
def test_channels_pass_on_or_start_as_details_and_none_is_dead(kind, options):
    torch.manual_seed(0)
    layer, x = kind(16, 16, 5, bias=False, **options), torch.rand(2, 16, *[8] * kind.dims)
    out, is_hat = layer(x), torch.tensor(["tophat" in name for name in layer.kinds])
    assert torch.equal(out[:, ~is_hat], x[:, ~is_hat]) and out[:, is_hat].flatten(2).any(2).all()
    (nn.functional.batch_norm(out, None, None, training=True).relu() * torch.rand_like(out)).sum().backward()
    assert layer.weight.grad.flatten(1).any(1).all()


def test_weights_that_cannot_fit_are_refused_by_name():
    with pytest.raises(ValueError, match="kernel_size=224"):
        dm.MorphLayer(3, 16, 224)
    assert dm.MorphLayer(3, 16, 224, gradient="flip").weight.numel() == 16 * 224**2


@pytest.mark.parametrize("value", [torch.inf, -torch.inf, torch.nan])
def test_back_ends_agree_on_a_pixel_that_is_not_finite(value):
    torch.manual_seed(0)
    layer, x, results = dm.MorphLayer(2, 8, 3, init="random"), torch.rand(1, 2, 7, 7), []
    x[0, 0, 3, 3] = value
    for name in ("literal", "portable", "numba"):
        with dm.backend(name):
            results.append(layer(x))
        torch.testing.assert_close(results[-1], results[0], equal_nan=True)
