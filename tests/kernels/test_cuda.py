"""The CUDA kernels: in Triton's interpreter, compiled ahead of time, and on a GPU if there is one."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from conftest import ROOT, VISIBLE_GPUS

from deepmorph_nb.experiments.gpu_kernels import deterministic
from deepmorph_nb.kernels.portable.flips import Reach

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.slow


def finished(*arguments, **environment):
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)


def test_in_the_interpreter():
    options = "-q", "-p", "no:cacheprovider"
    result = finished("pytest", *options, "tests/kernels/interpreted.py", TRITON_INTERPRET="1", DEEPMORPH_STRICT="1")
    assert result.returncode == 0, result.stdout[-5000:]


@pytest.mark.skipif(not shutil.which("nvidia-smi"), reason="needs a GPU")
def test_on_a_gpu(tmp_path):
    options = "--no-times", "--out", tmp_path / "check.json"
    result = finished("deepmorph_nb.experiments.gpu_check", *options, CUDA_VISIBLE_DEVICES=VISIBLE_GPUS)
    if "No usable GPU" in result.stderr:
        pytest.skip(result.stderr)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]


@contextmanager
def compiling_for(architecture):
    """A block in which each launch only compiles. It gathers the binaries by their hashes."""
    from triton.backends.compiler import GPUTarget

    binaries = {}
    run = triton.JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        binary = run(kernel, *arguments, warmup=True, **options)
        binaries[binary.hash] = binary

    driver = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
        get_current_device=lambda: architecture,
        get_current_stream=lambda _: 0,
    )
    with patch.object(triton.runtime.driver, "_active", driver), patch.object(triton.JITFunction, "run", compile_only):
        yield binaries


def launch_all(size, stride, images, side):
    from deepmorph_nb.kernels.cuda import doubling, fixed, layer, skeleton, sweeps, windows

    x = torch.zeros(images, 2, side, side)
    weight = torch.eye(size**2).view(1, -1, size, size).repeat(10, 1, 1, 1)
    arguments = x, weight, weight, torch.zeros(10, 2), [1] * 10, stride
    out, *kept = layer.layer_keeping(*arguments)
    layer.layer_backward(out, *arguments, kept=kept)
    with deterministic():
        layer.layer_backward(out, *arguments, kept=kept)

    flips = x, weight[:1, 0], Reach(size // 2)
    windows.erode_backward(x, *flips)
    windows.dilation_winners(x.flatten(1), weight[0, :, 0], *torch.zeros(2, 9, dtype=torch.long), True)

    types = {torch.float32: np.inf, torch.bfloat16: np.inf} if size == 3 else {torch.uint8: 255, torch.int64: 2**63 - 1}
    for dtype, highest in types.items():
        fixed.extremum_with_origins(x.to(dtype), np.ones((1, 11), bool), True, highest)
        fixed.extremum_with_origins(x.to(dtype), np.eye(3, dtype=bool), True, highest)
        doubling.by_doubling(x.to(dtype), np.eye(3, dtype=bool), True, highest)
    skeleton.run_backward(*skeleton.run_rounds(x, 0, keeps=True))
    sweeps.sweep(x, x, -1)


@pytest.mark.parametrize("architecture, size, stride", [(80, 3, 1), (90, 11, 4)])
def test_every_kernel_compiles_to_one_binary_for_all_sizes(architecture, size, stride, tmp_path, monkeypatch):
    """Left to itself, Triton would make other binaries for sizes of 1, and for multiples of 16."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with compiling_for(architecture) as small:
        launch_all(size, stride, 1, 1)
    with compiling_for(architecture) as large:
        launch_all(size, stride, 16, 32)
    assert small.keys() == large.keys()

    modules = [module for name, module in sys.modules.items() if name.startswith("deepmorph_nb.kernels.cuda.")]
    kernels = {name for module in modules for name in vars(module) if name.endswith("_kernel")}
    assert {binary.name for binary in small.values()} == kernels
    for binary in small.values():
        ptx = binary.asm["ptx"]
        assert f"sm_{architecture}" in ptx and binary.asm["cubin"]
        assert "backward" in binary.name or not ("fma.rn.f32" in ptx or "atom." in ptx)
