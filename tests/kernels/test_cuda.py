"""The CUDA kernels: in Triton's interpreter, compiled ahead of time, counted, and on a GPU if there is one."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from conftest import ROOT, run_python

import deepmorph_nb as dm
from deepmorph_nb.experiments.gpu_check import CASES, check_case
from deepmorph_nb.experiments.instructions import compiling_for, warp_instructions
from deepmorph_nb.experiments.measurements import count_work
from deepmorph_nb.inputs.samples import Resident
from deepmorph_nb.kernels.portable.flips import Reach
from deepmorph_nb.networks.baselines import MorphoNLayer
from deepmorph_nb.networks.dense import DenseDesign, DenseMorphNet
from deepmorph_nb.operators import reconstruction
from deepmorph_nb.training.classification import classifier_epoch
from deepmorph_nb.training.recipes import get_recipe

triton = pytest.importorskip("triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

# Triton chooses its interpreter on import, so this needs a process of its own.
INTERPRETED = """
import sys
from deepmorph_nb.experiments.gpu_check import CASES, check_case
for name in list(CASES)[int(sys.argv[1]) :: 2]:
    check_case(name, "cpu", reference="literal")
    print(name)

# A NaN spreads, and gradients that are taken twice or in a batch leave the kept winners aside.
import torch, deepmorph_nb as dm
layer = dm.MorphLayer(1, {"opening": 1}, 3, init="random", points=2, gradient=["flip", "algorithm1"][int(sys.argv[1])])
x, found = torch.rand(1, 1, 4, 5, requires_grad=True), []
for name in ("triton", "portable"):
    with dm.backend(name):
        y, holed = layer(x), layer(x.index_fill(3, torch.tensor(0), torch.nan))
    batched = torch.autograd.grad(y, x, torch.stack([y, -y]).detach(), retain_graph=True, is_grads_batched=True)
    (slope,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
    found.append([holed, batched, torch.autograd.grad(slope.square().sum(), x)])
torch.testing.assert_close(*found, equal_nan=True)
"""


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.slow
def test_interpreter_matches_literal(half):
    printed = run_python("-c", INTERPRETED, half, cwd=ROOT, TRITON_INTERPRET="1", DEEPMORPH_STRICT="1")
    assert printed.splitlines() == list(CASES)[half::2]


@needs_gpu
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("reference, scale", [("literal", 1), ("portable", 6)])
def test_gpu_matches_and_repeats(name, reference, scale):
    assert check_case(name, "cuda", reference, scale).repeats or name.startswith(("fixed", "MorphoN", "DMNN"))


@needs_gpu
def test_a_segmenter_trained_on_a_gpu_predicts_alike_on_the_cpu(tmp_path):
    images = torch.rand(4, 32, 32).numpy()
    model = dm.Segmenter(epochs=1, device="cuda").fit(list(images), list(images > 0.9))
    model.save(tmp_path / "model")
    assert (dm.load(tmp_path / "model", "cpu").predict(images[0]) == model.predict(images[0])).mean() > 0.99


def step_of(network, *shape):
    model, x = network.to("meta"), torch.zeros(shape, device="meta")
    return lambda: F.log_softmax(model(x), 1).sum().backward()


def test_a_step_stays_within_its_budget():
    work = count_work(step_of(dm.DeepMorphNet(21), 16, 3, 224, 224))
    assert work.launches <= 210 and work.bytes <= 4e9 and work.waits == 0


@pytest.mark.parametrize(
    "layer, shape",
    [
        (dm.MorphLayer(64, 32, 3), (64, 16, 16)),
        (dm.MorphLayer(64, 32, 3, gradient="flip"), (64, 16, 16)),
        (dm.MorphLayer(4, 32, 5, flat=False), (4, 16, 16)),
        (dm.MorphLayer1d(1, 8, 9), (1, 99)),
        (dm.MorphLayer3d(1, 8, 3), (1, 9, 9, 9)),
        (MorphoNLayer(3, 8, 11, 4), (3, 32, 32)),
        (lambda x: dm.erosion(x, structure=x[0, 0, :5, :5]), (4, 16, 16)),
    ],
)
def test_a_layer_takes_under_a_hundred_launches(layer, shape):
    x, weights = torch.zeros(2, *shape, device="meta", requires_grad=True), []
    if isinstance(layer, torch.nn.Module):
        weights = list(layer.to("meta").parameters())
    work = count_work(lambda: torch.autograd.grad(layer(x).sum(), [x, *weights]))
    assert work.launches < 100 and work.waits == 0


@pytest.mark.parametrize("recipe", [get_recipe("paper_augmented", "images"), get_recipe("modern", "pixels")])
def test_an_epoch_never_waits_for_the_device(recipe):
    """A meta tensor has no value to read back, so that kind of wait would raise."""
    recipe, meta = recipe.changed(jitter=0.1, splices=0.5, batch_size=4), torch.device("meta")
    model = dm.DeepMorphNet(2, 3, 33, recipe.design).to(meta)
    samples = Resident(torch.zeros(8, 3, 33, 33, device=meta), np.arange(8) % 2, 33)
    optimizer = torch.optim.SGD([{"params": model.parameters(), "peak": 0.01}])
    assert count_work(lambda: list(classifier_epoch(model, optimizer, samples, recipe, 0, 0, meta))).waits == 0


@pytest.mark.parametrize("method", ["dilation", "erosion"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.uint8, torch.bool])
def test_reconstruction_on_a_device_gives_the_queues_values(method, dtype):
    generator = torch.Generator().manual_seed(0)
    pair = torch.randint(2 if dtype == torch.bool else 9, (2, 3, 20, 23), generator=generator).sort(0).values.to(dtype)
    (seed, mask), footprint = pair if method == "dilation" else pair.flip(0), torch.tensor([[1, 1, 0, 0], [0, 0, 0, 1]])
    origins = reconstruction._device_origins(seed, mask, footprint, method)
    found = torch.cat([seed.flatten(1), mask.flatten(1)], 1).gather(1, origins).view(seed.shape)
    assert torch.equal(found, dm.reconstruction(seed, mask, method, footprint)) and not torch.equal(found, seed)


def test_other_networks_make_no_host_wait():
    for network in (
        DenseMorphNet(2, 8, 0, DenseDesign()),
        dm.MorphLayer(8, 8, 3, groups=2, dilation=2, padding_mode="reflect"),
        dm.MorphLayer(8, 8, 3, gradient="flip"),
        dm.DeepMorphNet(4, 8, 32, dm.Design(sliding=True, head="profile", batch_norm=True)),
    ):
        assert count_work(step_of(network, 2, 8, 32, 32)).waits == 0


def launch_all(size, stride, images, side):
    from deepmorph_nb.kernels.cuda import fixed, layer, weight_gradient, windows

    x, weight = torch.zeros(images, 2, side, side), torch.eye(size**2).view(1, -1, size, size).repeat(10, 1, 1, 1)
    arguments = x, weight, weight, torch.zeros(10, 2), [1] * 10, stride
    layer.layer_backward(layer.layer(*arguments), *arguments)
    if size == 3:
        erosion, flips = (x, weight[:1], stride, 1), (x, weight[:1, 0], Reach(1))
        weight_gradient.erode_backward(weight_gradient.erode(*erosion), *erosion)
        windows.erode_backward(windows.erode(*flips), *flips)
        windows.dilation_winners(x.flatten(1), weight[0, :, 0], *torch.zeros(2, 9, dtype=torch.long), True)
        for dtype in (torch.uint8, torch.bfloat16):
            fixed.extremum(x.to(dtype), np.ones((1, 7), bool), True, 0)


@pytest.mark.parametrize("architecture, size, stride, kernels", [(80, 3, 1, 12), (90, 11, 4, 7)])
@pytest.mark.slow
def test_compiles_for_a_gpu_to_one_binary_for_all_sizes(architecture, size, stride, kernels, tmp_path, monkeypatch):
    """Left to itself, Triton would make other binaries for sizes of 1, and for multiples of 16."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    found = [{}, {}]
    for own, sizes in zip(found, [(1, 1), (16, 32)]):
        with compiling_for(architecture, lambda _, binary, *__, own=own: own.update({binary.hash: binary})):
            launch_all(size, stride, *sizes)
    assert found[0].keys() == found[1].keys() and len({binary.name for binary in found[0].values()}) == kernels
    for binary in found[0].values():
        assert f"sm_{architecture}" in (ptx := binary.asm["ptx"]) and binary.asm["cubin"] and "atom." not in ptx
        assert "fma.rn.f32" not in ptx or "weight_gradient" in binary.name


@pytest.mark.slow
def test_the_instructions_follow_the_taps_and_the_pixels():
    from deepmorph_nb.kernels.cuda.weight_gradient import erode

    def count(taps, images):
        weight = torch.eye(9)[torch.arange(9) % taps].view(1, 9, 3, 3)
        return warp_instructions(lambda: erode(torch.zeros(images, 1, 32, 32), weight, 1, 1))["erode"]

    assert count(9, 4) == 4 * count(9, 1) and count(9, 1) - count(5, 1) == count(5, 1) - count(1, 1) > 0
