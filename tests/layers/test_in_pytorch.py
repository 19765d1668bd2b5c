"""The layers behave as PyTorch's own do."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numba
import onnxruntime
import pytest
import torch
from conftest import run_python
from torch import nn

import deepmorph_nb as dm
from deepmorph_nb.kernels.cpu.lanes import kernel
from deepmorph_nb.kernels.cpu.threads import in_threads
from deepmorph_nb.training.recipes import get_recipe


@pytest.fixture
def layer():
    return dm.MorphLayer(3, 8, 3, 2, init="random")


@pytest.fixture
def x():
    return torch.randn(4, 3, 9, 10)


def step(model, x):
    x = x.detach().requires_grad_()
    out = model(x)
    return out, *torch.autograd.grad(out.float().square().sum(), [x, *model.parameters()])


@pytest.mark.slow
def test_opcheck(x):
    first, second = (dm.max_binarize(torch.randn(8, 9, 3, 3)).requires_grad_() for _ in range(2))
    x.requires_grad_()
    checks = [
        torch.library.opcheck(torch.ops.deepmorph.layer, (x, first, second, torch.randn(8, 3), [1] * 8, 2, "numba"))
    ]
    for backend in ("numba", "portable"):
        filters = first[:1].detach().requires_grad_()
        checks.append(torch.library.opcheck(torch.ops.deepmorph.erode, (x, filters, 2, 1, backend)))
        masks = torch.eye(3).repeat(3, 1, 1).requires_grad_()
        checks.append(torch.library.opcheck(torch.ops.deepmorph.flip_erode, (x, masks, 2, 2, True, backend)))
    assert {result for check in checks for result in check.values()} == {"SUCCESS"}


class Both(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.weight = layer, nn.Parameter(torch.randn(9, 3, 3))

    def forward(self, x):
        return self.layer(dm.morph2d(x, self.weight, "dilation", padding=1))


def test_compile(layer, x):
    model = Both(layer)
    torch.testing.assert_close(step(torch.compile(model, fullgraph=True), x), step(model, x))


@pytest.mark.slow
def test_the_compiler_is_not_loaded_for_eager_use():
    script = """
import sys, torch, deepmorph_nb as dm
dm.MorphLayer(3, 8, 3)(torch.randn(2, 3, 9, 9)).sum().backward()
print("torch._dynamo" in sys.modules)
"""
    assert run_python("-c", script).strip() == "False"


def test_second_derivatives(x):
    out = dm.morph2d(x.requires_grad_(), torch.eye(9)[[4]].view(1, 3, 3), "erosion", padding=1)
    (grad,) = torch.autograd.grad(out.square().sum(), x, create_graph=True)
    assert (torch.autograd.grad(grad.sum(), x)[0] == 2).all()


def test_export_with_any_batch(layer, x):
    model = Both(layer)
    exported = torch.export.export(model, (x,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    assert torch.equal(exported.module()(x[:3]), model(x[:3]))


@pytest.mark.parametrize(("recipe", "optimize"), [("paper", False), ("modern", True)])
@pytest.mark.slow
def test_trained_network_in_onnxruntime(tmp_path, recipe, optimize):
    design = get_recipe(recipe, "pixels").design
    if optimize:  # the exporter's optimiser is slow on a large graph, and eight units still hold every kind
        design = replace(design, widths=(8,) * 5)
    model = dm.DeepMorphNet(3, 3, 17, design)
    labels = torch.arange(24) % 3
    x = torch.randn(24, 3, 17, 17) + 2 * torch.eye(3)[labels][..., None, None]
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    for _ in range(8):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()
    options = {"dynamic_shapes": [{0: "batch"}], "verbose": False, "optimize": optimize}
    torch.onnx.export(model.eval(), (x[:2],), tmp_path / "net.onnx", **options)
    scores = torch.from_numpy(onnxruntime.InferenceSession(tmp_path / "net.onnx").run(None, {"x": x.numpy()})[0])
    assert scores.argmax(1).tolist() == model(x).argmax(1).tolist()
    assert len(scores.argmax(1).unique()) == 3
    torch.testing.assert_close(scores, model(x), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_float64(layer, x):
    model = Both(layer).double()
    with dm.backend("literal"):
        expected = step(model, x.double())
    torch.testing.assert_close(step(model, x.double()), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(layer, x, dtype):
    results = step(deepcopy(layer).to(dtype), x.to(dtype))
    assert all(result.dtype == dtype and result.isfinite().all() for result in results)
    weight = torch.randn(9, 3, 3)
    assert torch.equal(dm.morph2d(x.to(dtype), weight, "erosion"), dm.morph2d(x, weight, "erosion").to(dtype))
    model = nn.Sequential(nn.Conv2d(3, 3, 1), layer)
    with torch.autocast("cpu", dtype):
        out = model(x)
    out.sum().backward()
    torch.testing.assert_close(out.float(), model(x), rtol=0.05, atol=0.1)
    assert layer.weight.grad.dtype == torch.float32


def test_memory_layouts(layer, x):
    model = Both(layer)
    for other in (
        x.contiguous(memory_format=torch.channels_last),
        x.mT.contiguous().mT,
        x.repeat(1, 1, 1, 2)[..., :10],
    ):
        torch.testing.assert_close(step(model, other), step(model, x), rtol=0, atol=0)
    assert torch.equal(deepcopy(model).to(memory_format=torch.channels_last)(x), model(x))


@pytest.mark.parametrize("backend", ["numba", "portable"])
def test_empty_batch(layer, x, backend):
    with dm.backend(backend):
        out, *grads = step(Both(layer), x[:0])
    assert out.shape == (0, 8, 5, 5)
    assert not any(grad.any() for grad in grads)


def test_deepcopy_is_independent(layer, x):
    copy, before = deepcopy(layer), layer(x)
    nn.init.normal_(layer.weight)
    assert torch.equal(copy(x), before) and not torch.equal(layer(x), before)


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_thread_count_is_followed_and_gives_the_same_bits(layer, x, threads):
    torch.set_num_threads(threads)
    assert len(in_threads(range, 12)) == threads
    first = step(layer, x)
    for _ in range(5):
        assert all(map(torch.equal, step(layer, x), first))


def test_calls_from_several_threads(layer):
    torch.set_num_threads(2)
    inputs = torch.randn(16, 4, 3, 20, 20)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: step(layer, x), inputs))
    torch.testing.assert_close(results, [step(layer, x) for x in inputs])


@pytest.mark.slow
def test_dataloader_workers_after_the_parent_used_the_kernels():
    script = """
import torch, deepmorph_nb as dm
torch.set_num_threads(2)
layer, images = dm.MorphLayer(3, 8, 3, init="random").requires_grad_(False), torch.randn(4, 2, 3, 80, 80)
def work(x):
    return layer(dm.opening(x, torch.ones(3, 3)))
expected = [work(x) for x in images]
loader = torch.utils.data.DataLoader(
    images, batch_size=None, collate_fn=work, num_workers=2, multiprocessing_context="fork", timeout=120)
print(sum(map(torch.equal, loader, expected)))
"""
    assert run_python("-c", script).strip() == "4"


@pytest.mark.parametrize("suffix", [".nbc", ".nbi"])
def test_a_damaged_kernel_cache_is_rebuilt(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def anew():
        def double(x):
            return 2 * x

        assert (compiled := kernel(double))(4) == 8
        return sum(compiled.stats.cache_hits.values())

    assert [anew(), anew()] == [0, 1]
    (path,) = tmp_path.rglob(f"*{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert [anew(), anew()] == [0, 1]
