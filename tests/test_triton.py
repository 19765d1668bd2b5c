"""The CUDA kernels, as far as they can be tested without a GPU."""

from pathlib import Path

import pytest
from conftest import run_python

triton = pytest.importorskip("triton")

# Triton chooses its interpreter on import, so this needs a process of its own.
INTERPRETED = """
import warnings, torch, deepmorph_nb as dm
from deepmorph_nb.kernels.cuda_guard import _TRITON
from test_backends import assert_like_literal
warnings.filterwarnings("error", "The Triton kernels failed")
torch.manual_seed(0)
for size, filters, stride, padding in ((3, 9, 1, 1), (5, 25, 2, 2), (4, 3, 3, 0), (7, 20, 4, 3)):
    x, weight = torch.randn(2, 2, 11, 13).round().requires_grad_(), torch.randn(filters, size, size, requires_grad=True)
    for op in ("erosion", "dilation"):
        assert_like_literal(lambda: dm.morph2d(x, weight, op, stride, padding), [x, weight], ["triton"])
layer = dm.MorphLayer(2, 8, 3, 2, init="random")
assert_like_literal(lambda: layer(x), [x, *layer.parameters()], ["triton"])
print(_TRITON.trusted, len(_TRITON.checked))
"""


def test_interpreter_matches_literal():
    assert run_python("-c", INTERPRETED, cwd=Path(__file__).parent, TRITON_INTERPRET="1").split() == ["True", "5"]


@pytest.mark.parametrize("architecture, size, stride, tile", [(80, 3, 1, 16), (90, 11, 4, 32)])
def test_compiles_for_a_gpu(architecture, size, stride, tile, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from deepmorph_nb.kernels import cuda

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    shared = {"SIZE": size, "STRIDE": stride, "BLOCK": cuda.PIXELS}
    for kernel, constants, out in (
        (cuda.erode_kernel, shared | {"WINNERS": False}, "*fp32"),
        (cuda.erode_kernel, shared | {"WINNERS": True}, "*i32"),
        (cuda.input_gradient_kernel, shared, "*fp32"),
        (cuda.weight_gradient_kernel, shared | {"BLOCK": 64, "TILE": tile}, "*fp32"),
    ):
        pointers = {"x": "*fp32", "grad": "*fp32", "out": out, "places": "*i32", "counts": "*i32", "winners": "*i32"}
        signature = {name: "constexpr" if name in constants else pointers.get(name, "i32") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
        assert f"sm_{architecture}" in compiled.asm["ptx"] and compiled.asm["cubin"]
