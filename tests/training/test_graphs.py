"""Graphed steps on a CPU, with a stand-in that treats a step as a CUDA graph does."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import made_up_scene
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import deepmorph_nb as dm
from deepmorph_nb.estimators import estimator as base
from deepmorph_nb.experiments import gpu_training
from deepmorph_nb.inputs.samples import Images
from deepmorph_nb.layers import morph_layer
from deepmorph_nb.operators.layer import LAYER
from deepmorph_nb.training import classification, graphs, host, prediction
from deepmorph_nb.training.recipes import get_recipe

CPU = torch.device("cpu")


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


class Recording(TorchDispatchMode):
    """A capture changes nothing and cannot read a value. A replay runs no Python of the step, on the same memory."""

    def __init__(self):
        super().__init__()
        self.operations = []
        self.before = {}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        for tensor in tensors_in(args, kwargs):
            storage = tensor.untyped_storage()
            if storage.data_ptr() not in self.before:
                self.before[storage.data_ptr()] = storage, storage.clone()
        result = operation(*args, **kwargs or {})
        if not operation.is_view and operation.namespace != "profiler":
            # Aliases, so that autograd sees no further owner of a gradient, and so the memory stays.
            self.operations.append((operation, args, kwargs or {}, [tensor.data for tensor in tensors_in(result)]))
        return result

    @contextmanager
    def capturing(self, **_):
        try:
            with self:
                yield
        finally:
            for storage, saved in self.before.values():
                storage.copy_(saved)

    @torch.no_grad()
    def replay(self):
        for operation, args, kwargs, outputs in self.operations:
            for output, value in zip(outputs, tensors_in(operation(*args, **kwargs))):
                output.copy_(value)


@pytest.fixture
def stand_in(monkeypatch):
    stream = SimpleNamespace(wait_stream=lambda _: None)
    monkeypatch.setattr(torch.cuda, "Stream", lambda _: stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream)
    monkeypatch.setattr(torch.cuda, "stream", lambda _: nullcontext())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Recording)
    monkeypatch.setattr(torch.cuda, "graph", Recording.capturing)
    # A layer takes the GPU's route, in tensor operations that can be recorded, with the reference for its kernels.
    one_call = morph_layer.layer_in_one_call
    monkeypatch.setattr(morph_layer, "layer_in_one_call", lambda *arguments: one_call(*arguments[:-1], "triton"))
    monkeypatch.setattr(LAYER, "cpu_takes", lambda *_: True)
    monkeypatch.setattr(LAYER, "cuda_takes", lambda *_: False)


@pytest.mark.parametrize("name", ["deepmorphnet", "deepmorphnet, modern", "convnet", "unet", "multiscale_morphnet"])
def test_replays_do_what_eager_steps_do(name, stand_in):
    with dm.backend("portable" if name == "multiscale_morphnet" else "numba"):  # its fused block is no operator
        assert "replays" in gpu_training.check_graph(name, CPU)


def test_a_replay_that_keeps_its_first_rate_is_noticed(stand_in, monkeypatch):
    monkeypatch.setattr(graphs, "_rates_from", lambda *_: nullcontext())
    with pytest.raises(AssertionError, match="off by"):
        gpu_training.check_graph("unet", CPU)


def test_a_failed_capture_says_so_and_changes_nothing(stand_in):
    assert gpu_training.check_fallback(CPU) == "warned, and trained on"
    histories = []
    for graphed in (False, True):
        network, fit = gpu_training.FITS["convnet"]()
        network.register_forward_hook(lambda _, __, scores: scores + 0 * scores.sum().item())
        with pytest.warns(UserWarning, match="DEEPMORPH_GRAPHS=0") if graphed else nullcontext():
            call_step = graphs.GraphedSteps(network, CPU) if graphed else graphs.call_eagerly
            histories.append(fit(CPU, call_step=call_step).history)
    assert histories[0] == histories[1]


def test_a_cpu_other_threads_and_the_setting_stay_eager(stand_in, monkeypatch):
    network, gpu = dm.ConvNet(2, 1, 8), torch.device("cuda")
    assert isinstance(graphs.step_caller(network, gpu), graphs.GraphedSteps)
    assert graphs.step_caller(network, CPU) is graphs.call_eagerly
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(graphs.step_caller, network, gpu).result() is graphs.call_eagerly
    monkeypatch.setenv("DEEPMORPH_GRAPHS", "0")
    assert graphs.step_caller(network, gpu) is graphs.call_eagerly


def linear(classes, channels, side):
    return nn.Sequential(nn.Flatten(), nn.Linear(channels * side * side, classes))


def test_each_estimator_graphs_our_networks_and_not_yours(stand_in, monkeypatch):
    callers = []

    def graphed(network, device):
        callers.append(graphs.GraphedSteps(network, device))
        return callers[-1]

    monkeypatch.setattr(base, "step_caller", graphed)
    cube, labels = made_up_scene(side=9)
    dm.PixelClassifier(linear, window=3, epochs=5).fit(cube, labels)
    assert not callers
    dm.PixelClassifier("convnet", window=3, epochs=5).fit(cube, labels)
    dm.ImageClassifier("convnet", recipe="paper", image_size=9, epochs=5).fit([cube, -cube], [0, 1])
    dm.Segmenter("unet", epochs=1, augment=False, settings={"steps": 5, "side": 16}).fit([cube], [labels == 1])
    assert [caller.replays > 0 for caller in callers] == [True] * 3


def test_chunks_hold_the_batches_that_are_cut_one_by_one(monkeypatch):
    recipe = get_recipe("modern", "images").changed(epochs=1, batch_size=4, jitter=0.1, splices=0.5, shift=0.1)
    images = np.random.default_rng(0).random((43, 2, 8, 8), np.float32)
    samples = Images(list(images), np.arange(43) % 3, np.zeros(2, np.float32), np.ones(2, np.float32), 8)
    optimizer = SimpleNamespace(param_groups=[])

    def batches():
        epoch = classification.classifier_epoch(nn.Flatten(), optimizer, samples, recipe, 0, 0, CPU, lambda *a: a[2:])
        return list(epoch)

    one_by_one = batches()
    chunks = classification._chunks
    monkeypatch.setattr(classification, "CHUNK_VALUES", 4 * images[:4].size)
    monkeypatch.setattr(classification, "_chunks", lambda done, values, _: chunks(done, values, torch.device("cuda")))
    torch.testing.assert_close(batches(), one_by_one)
    assert {x.shape[-1] for x, _, _ in one_by_one} == {6, 8}


@pytest.mark.parametrize("newer_switch", [False, True])
def test_a_prediction_on_a_gpu_has_no_tf32_and_leaves_the_setting(newer_switch, monkeypatch, request):
    cube, labels = made_up_scene(side=9)
    classifier = dm.PixelClassifier(window=3, epochs=1).fit(cube, labels)
    segmenter = dm.Segmenter("unet", epochs=1, augment=False, settings={"steps": 1}).fit([cube], [labels == 1])
    monkeypatch.setattr(prediction, "predicting", lambda _: host.predicting(torch.device("cuda")))
    convolutions, products = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    if newer_switch:
        request.addfinalizer(lambda: setattr(products, "fp32_precision", "none"))
        products.fp32_precision = "tf32"
    before, seen = (convolutions.fp32_precision, products.fp32_precision), set()
    for model in (classifier, segmenter):
        model.network_.head.register_forward_hook(
            lambda *_: seen.add((convolutions.fp32_precision, products.fp32_precision))
        )
        model.predict(cube)
    assert seen == {("ieee", "ieee")} and (convolutions.fp32_precision, products.fp32_precision) == before
