"""The Triton kernels in their interpreter. That is chosen on import, so `test_cuda.py` gives this a process."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import ndimage

import deepmorph_nb as dm
from deepmorph_nb.experiments.gpu_kernels import CASES, all_operations, check_case, check_operation, deterministic
from deepmorph_nb.kernels import guard
from deepmorph_nb.kernels.cuda import sheets, sweeps

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def short_sweeps(monkeypatch):
    """The interpreter scans one cell at a time, padding too."""
    monkeypatch.setattr(sweeps, "CELLS", 16)
    monkeypatch.setattr(sweeps, "SHORTEST", 2)
    monkeypatch.setattr(sweeps, "TURNS", 1)


def on_triton(call):
    with dm.backend("triton"), guard.backends_used() as used:
        result = call()
    assert used == {"triton"}
    return result


def both(call, reference="portable"):
    with dm.backend(reference):
        expected = call()
    torch.testing.assert_close(on_triton(call), expected, equal_nan=True)


@pytest.mark.parametrize("name", [name for name, operation in all_operations().items() if operation.cuda])
def test_an_operation_passes_its_cases(name):
    assert check_operation(name, CPU).startswith("passes '")


@pytest.mark.parametrize("name", CASES)
def test_case_matches_literal(name):
    assert check_case(name, CPU, reference="literal").startswith("equal")


def unusual_gradients(function, x):
    y = function(x)
    batched = torch.autograd.grad(y, x, torch.stack([y, -y]).detach(), retain_graph=True, is_grads_batched=True)
    (slope,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
    return batched, torch.autograd.grad(slope.square().sum(), x)


@pytest.mark.parametrize("gradient", ["flip", "algorithm1"])
def test_a_layer_spreads_nan_and_takes_second_and_batched_gradients(gradient):
    layer = dm.MorphLayer(1, {"opening": 1}, 3, init="random", points=2, gradient=gradient)
    x = torch.rand(1, 1, 4, 5, requires_grad=True)
    both(lambda: (layer(x.index_fill(3, torch.tensor(0), torch.nan)), unusual_gradients(layer, x)))


@pytest.mark.parametrize("function", [lambda x: dm.opening(x, np.ones((1, 3))), lambda x: dm.soft_skeleton(x, 1)])
def test_fixed_operators_take_second_and_batched_gradients(function):
    x = torch.rand(1, 1, 4, 5, requires_grad=True)
    both(lambda: unusual_gradients(function, x))


def test_a_trace_survives_being_copied():
    """Offloading copies each saved tensor, and would lose the margins around a view."""
    layer, x = dm.MorphLayer(1, {"opening": 1}, 3, init="random"), torch.rand(1, 1, 4, 5, requires_grad=True)

    def gradients():
        with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
            return torch.autograd.grad(layer(x).sum(), [x, layer.weight])

    both(gradients)


@pytest.mark.parametrize("size", [1e-30, 1e30, 0, torch.nan])
def test_integer_sums_hold_gradients_of_any_size(size):
    layer, x = dm.MorphLayer(1, {"white_tophat": 1}, 3), torch.rand(1, 1, 4, 5, requires_grad=True)

    def gradients():
        return torch.autograd.grad(layer(x), [x, layer.weight, layer.pointwise], torch.full_like(x, size))

    with deterministic():
        found = on_triton(gradients)
    for ours, theirs in zip(found, gradients()):
        if size == size:
            torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-5 * size)
        else:
            assert ours.isnan().any()


def test_a_layer_past_the_limits_takes_the_portable_route(monkeypatch):
    monkeypatch.setattr(sheets, "MOST_FILTERS", 4)
    layer, x = dm.MorphLayer(1, {"erosion": 1}, 3, init="random"), torch.rand(1, 1, 4, 5)
    with dm.backend("triton"), pytest.raises(RuntimeError, match="too large.*9 filters"):
        layer(x)
    monkeypatch.setenv("DEEPMORPH_STRICT", "0")
    with dm.backend("triton"), guard.backends_used() as used:
        out = layer(x)
    assert used == {"portable"} and all_operations()["layer"].guard.trusted and torch.equal(out, layer(x))


FOOTPRINTS = {
    "box": np.ones((3, 5), bool),
    "long line": np.ones((1, 19), bool),
    "misses the image": np.pad([[True]], ((0, 0), (8, 0))),
    "large": np.tri(15, 19, 9, dtype=bool),
}
TYPES = "bool uint8 int8 int16 int32 int64 float16 bfloat16 float32 float64"


@pytest.mark.filterwarnings("ignore:Some pixels have no neighbour")
@pytest.mark.parametrize("name", TYPES.split())
def test_every_type_keeps_its_extreme_values(name):
    dtype = getattr(torch, name)
    if dtype == torch.bool:
        values = [False, True]
    else:
        info = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
        values = [info.min, info.min + 1, 1, info.max - 1, info.max]
    x = torch.tensor(values, dtype=dtype)[torch.randint(len(values), (4, 6))]
    for operator, footprint in product((dm.erosion, dm.dilation), ("box", "misses the image")):
        ours = on_triton(lambda: operator(x, FOOTPRINTS[footprint]))  # noqa: B023
        torch.testing.assert_close(ours, operator(x, FOOTPRINTS[footprint]), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:Some pixels have no neighbour")
@pytest.mark.parametrize("name", ["box", "long line", "misses the image"])
def test_ties_and_infinities_send_the_gradient_where_the_cpu_does(name):
    x = torch.randint(3, (2, 5, 23)).float()
    x[1, :, :20] = torch.inf
    x.requires_grad_()
    grad = torch.randn_like(x)
    both(lambda: torch.autograd.grad(dm.erosion(x, FOOTPRINTS[name]), x, grad))
    both(lambda: torch.func.vjp(lambda x: dm.erosion(x, FOOTPRINTS[name]), x)[1](grad))


@pytest.mark.filterwarnings("ignore:Some pixels have no neighbour")
@pytest.mark.parametrize("name", FOOTPRINTS)
def test_nan_spreads_under_the_footprint(name):
    x = torch.rand(5, 12)
    x[2, 7] = torch.nan
    expected = ndimage.maximum_filter(x.isnan(), footprint=FOOTPRINTS[name], mode="constant")
    np.testing.assert_array_equal(on_triton(lambda: dm.erosion(x, FOOTPRINTS[name])).isnan(), expected)
    mapped = on_triton(lambda: torch.vmap(lambda plane: dm.dilation(plane, FOOTPRINTS[name]))(x[None]))
    np.testing.assert_array_equal(mapped[0].isnan(), expected)


def test_nan_spreads_through_the_skeleton():
    x = torch.rand(1, 1, 9, 9)
    x[0, 0, 4, 4] = torch.nan
    reached = on_triton(lambda: dm.soft_skeleton(x, 0)).isnan()
    assert reached.sum() == 21  # the cross, dilated by the box


@pytest.mark.parametrize("dtype, footprint", [(torch.bool, None), (torch.uint8, [[0, 1, 0], [1, 0, 1], [1, 1, 0]])])
def test_sweeps_reconstruct_by_erosion(dtype, footprint):
    mask, seed = torch.randint(2 if dtype == torch.bool else 9, (2, 4, 5)).sort(0).values.to(dtype)
    both(lambda: dm.reconstruction(seed, mask, "erosion", footprint))


def test_the_cpu_finishes_what_sweeps_do_not(monkeypatch):
    mask = torch.eye(6)
    seed = torch.zeros(6, 6)
    on_triton(lambda: dm.reconstruction(seed, mask))  # the guard's own check needs the usual limit
    monkeypatch.setattr(sweeps, "MOST_CHECKS", 1)
    seed[0, 0] = 1
    assert torch.equal(on_triton(lambda: dm.reconstruction(seed, mask)), mask)


@pytest.mark.parametrize("dtype, footprint", [(torch.float64, None), (torch.float32, np.eye(3))])
def test_the_cpu_reconstructs_where_sweeps_do_not_apply(dtype, footprint):
    seed, mask = torch.rand(2, 4, 5, dtype=dtype).sort(0).values
    with dm.backend("triton"), guard.backends_used() as used:
        ours = dm.reconstruction(seed, mask, footprint=footprint)
    assert not used and torch.equal(ours, dm.reconstruction(seed, mask, footprint=footprint))
