"""The CUDA kernels: in Triton's interpreter, compiled ahead of time, counted, and on a GPU if there is one."""

from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from conftest import ROOT, run_python

import deepmorph_nb as dm
from deepmorph_nb.experiments.gpu_check import CASES, check_case
from deepmorph_nb.experiments.measurements import count_work
from deepmorph_nb.networks.dense import DenseDesign, DenseMorphNet

triton = pytest.importorskip("triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

# Triton chooses its interpreter on import, so this needs a process of its own.
INTERPRETED = """
import sys
from deepmorph_nb.experiments.gpu_check import CASES, check_case
for name in list(CASES)[int(sys.argv[1]) :: 2]:
    check_case(name, "cpu", reference="literal")
    print(name)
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
    assert check_case(name, "cuda", reference, scale).repeats or name.startswith("fixed")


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
    assert work.launches <= 250 and work.bytes <= 4e9 and work.waits == 0


def test_other_networks_make_no_host_wait():
    for network in (
        DenseMorphNet(2, 8, 0, DenseDesign()),
        dm.MorphLayer(8, 8, 3, groups=2, dilation=2, padding_mode="reflect"),
        dm.MorphLayer(8, 8, 3, gradient="flip"),
        dm.DeepMorphNet(4, 8, 32, dm.Design(sliding=True, head="profile", batch_norm=True)),
    ):
        assert count_work(step_of(network, 2, 8, 32, 32)).waits == 0


@pytest.mark.parametrize("architecture, size, stride, side", [(80, 3, 1, 1), (90, 11, 4, 32)])
@pytest.mark.slow
def test_compiles_for_a_gpu(architecture, size, stride, side, tmp_path, monkeypatch):
    """Through Triton's own launcher, which turns arguments of 1 into constants. A side of 1 has many of those."""
    from triton.backends.compiler import GPUTarget

    from deepmorph_nb.kernels.cuda import erosion as cuda_erosion
    from deepmorph_nb.kernels.cuda import fixed as cuda_fixed
    from deepmorph_nb.kernels.cuda import flips as cuda_flips
    from deepmorph_nb.kernels.cuda import layer as cuda_layer
    from deepmorph_nb.kernels.portable.flips import Reach

    compiled, target = {}, GPUTarget("cuda", architecture, 32)

    def compile_only(kernel, grid, *arguments):
        compiled[kernel.__name__] = kernel.warmup(*arguments, grid=grid, enable_fp_fusion=False).asm

    driver = SimpleNamespace(
        get_current_target=lambda: target, get_current_device=lambda: architecture, get_current_stream=lambda _: 0
    )
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(cuda_erosion, "launch", compile_only)
    units, filters = (1, 1) if side == 1 else (10, size**2)
    x, weight = torch.zeros(min(2, side), min(2, side), side, side), torch.zeros(units, filters, size, size)
    layer = x, weight, weight, torch.zeros(units, x.shape[1]), [0] * 7 + [1] if side == 1 else [1] * 10, stride
    erosion, flips = (x, weight[:1], stride, size // 2), (x, weight[:1, 0], Reach(size // 2))
    cuda_layer.layer_backward(cuda_layer.layer(*layer), *layer)
    cuda_erosion.erode_backward(cuda_erosion.erode(*erosion), *erosion)
    cuda_flips.erode_backward(cuda_flips.erode(*flips), *flips)
    for dtype in (torch.uint8, torch.int64) if side == 1 else (torch.bfloat16, torch.float32):
        cuda_fixed.extremum(x.to(dtype), torch.eye(size).numpy() > 0, side == 1, 0)
    assert len(compiled) == 8
    for asm in compiled.values():
        assert f"sm_{architecture}" in asm["ptx"] and asm["cubin"]
        assert "atom." not in asm["ptx"] and "fma.rn.f32" not in asm["ptx"]
