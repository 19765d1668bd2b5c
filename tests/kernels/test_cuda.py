"""The CUDA kernels: in Triton's interpreter, compiled ahead of time, and on a GPU if there is one."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from conftest import ROOT, VISIBLE_GPUS

from deepmorph_nb.experiments.gpu_kernels import all_operations, deterministic
from deepmorph_nb.operators import operations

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


def launch_all(images, side):
    """Runs each operation's checks on a whole image of that size. Nothing is computed, so nothing is compared."""
    x = torch.zeros(images, 4, side, side)
    with patch("torch.testing.assert_close"), patch.object(operations, "small_image", lambda x, *_: x):
        for operation in all_operations().values():
            for case in operation.cases.values() if operation.cuda else ():
                operation.check(operation.cuda(), operation.reference, *case(x))
        layer = all_operations()["layer"]
        with deterministic():
            layer.check(layer.cuda(), layer.reference, *layer.cases["11x11, stride 4"](x))


@pytest.mark.parametrize("architecture", [80, 90])
def test_every_kernel_compiles_to_one_binary_for_all_sizes(architecture, tmp_path, monkeypatch):
    """Left to itself, Triton would make other binaries for sizes of 1, and for multiples of 16."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with compiling_for(architecture) as small:
        launch_all(1, 1)
    with compiling_for(architecture) as large:
        launch_all(16, 32)
    assert small.keys() == large.keys()

    modules = [module for name, module in sys.modules.items() if name.startswith("deepmorph_nb.kernels.cuda.")]
    kernels = {name for module in modules for name in vars(module) if name.endswith("_kernel")}
    assert {binary.name for binary in small.values()} == kernels
    for binary in small.values():
        ptx = binary.asm["ptx"]
        assert f"sm_{architecture}" in ptx and binary.asm["cubin"]
        assert "backward" in binary.name or not ("fma.rn.f32" in ptx or "atom." in ptx)
