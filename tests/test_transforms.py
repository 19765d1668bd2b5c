"""The fixed operators and the layers under PyTorch's tracers and transforms."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchvision.models.feature_extraction import create_feature_extractor

import deepmorph_nb as dm

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
LOPSIDED = np.array([[1, 0, 1], [1, 1, 0]])


class Fixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("footprint", torch.ones(3, 3))
        self.heights = nn.Parameter(torch.rand(3, 2))

    def forward(self, x):
        flat = dm.opening(x, LOPSIDED) + dm.gradient(x, self.footprint, mode="reflect")
        bordered = dm.black_tophat(x, mode="constant", cval=0.5) + dm.erosion(x, np.ones((3, 1)), channel_axis=-1)
        return flat + bordered + dm.dilation(x, structure=self.heights)


class Reconstructing(nn.Module):
    def forward(self, x):
        return dm.closing_by_reconstruction(x, LOPSIDED) + dm.reconstruction(x - 0.3, x)


def layers():
    first = dm.MorphLayer(2, {"opening": 2, "dilation": 2}, (3, 2), 1, 1, groups=2, init="random")
    return nn.Sequential(first, dm.MorphLayer(4, 8, 3, 2, padding_mode="reflect", init="random"))


def flip_layer():
    return dm.MorphLayer(2, {"white_tophat": 1, "dilation": 1}, 3, 2, init="random", gradient="flip")


@pytest.fixture(params=[Fixed, Reconstructing, layers, flip_layer])
def model(request):
    return request.param()


@pytest.fixture
def images():
    """An example to trace with, and another input."""
    return torch.rand(2, 3, 2, 7, 8).unbind()


def with_gradient(function, x):
    out = function(x := x.clone().requires_grad_())
    return out, torch.autograd.grad(out.square().sum(), x)[0]


@pytest.mark.parametrize("way", ["export", "compile", "trace", "checkpoint", "reentrant"])
def test_graphs_follow_their_input(way, model, images):
    example, x = images
    captured = {
        "export": lambda: torch.export.export(model, (example,)).module(),
        "compile": lambda: torch.compile(model, fullgraph=True, backend="aot_eager"),
        "trace": lambda: torch.jit.trace(model, example),
        "checkpoint": lambda: lambda x: checkpoint(model, x, use_reentrant=False),
        "reentrant": lambda: lambda x: checkpoint(model, x, use_reentrant=True),
    }[way]()
    captured(example.clone().requires_grad_())
    (out := captured(leaf := x.clone().requires_grad_())).square().sum().backward()
    torch.testing.assert_close((out, leaf.grad), with_gradient(model, x))


@pytest.mark.slow
def test_onnx(model, images, tmp_path):
    example, x = images
    torch.onnx.export(model.eval(), (example,), tmp_path / "a.onnx", input_names=["x"], verbose=False)
    (found,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), model(x))


def test_vmap_and_grad(model, images):
    batch, loss = torch.stack(images), lambda x: model(x).square().sum()
    torch.testing.assert_close(torch.vmap(model)(batch), torch.stack([model(x) for x in images]))
    expected = torch.stack([with_gradient(model, x)[1] for x in images])
    torch.testing.assert_close(torch.func.grad(loss)(images[0]), expected[0])
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(batch), expected)


def test_each_sample_has_its_own_gradient_in_the_weights(images):
    model, x = layers(), images[0]

    def loss(weights, image):
        return torch.func.functional_call(model, weights, (image,)).square().sum()

    found = torch.vmap(torch.func.grad(loss), (None, 0))(weights := dict(model.named_parameters()), x)
    expected = torch.autograd.grad(loss(weights, x[1]), list(weights.values()))
    torch.testing.assert_close([each[1] for each in found.values()], list(expected))


def test_forward_mode_agrees_with_reverse_mode(model, images):
    x, direction = images
    expected = (with_gradient(model, x)[1] * direction).sum()
    torch.testing.assert_close(torch.func.jvp(lambda x: model(x).square().sum(), (x,), (direction,))[1], expected)
    with torch.autograd.forward_ad.dual_level():
        out = model(torch.autograd.forward_ad.make_dual(x, direction)).square().sum()
        torch.testing.assert_close(torch.autograd.forward_ad.unpack_dual(out).tangent, expected)


@pytest.fixture(params=["convolution", "algorithm1", "flip"])
def beside_conv(request):
    """A small network whose first layer is `nn.Conv2d`, or ours with the same arguments."""
    arguments = 2, 8, 3, (1, 2), 0, 1, 2, False
    is_ours = request.param != "convolution"
    first = dm.MorphLayer(*arguments, init="random", gradient=request.param) if is_ours else nn.Conv2d(*arguments)
    return nn.Sequential(first, nn.ReLU(), nn.Conv2d(8, 2, 1))


def test_outputs_can_be_viewed(beside_conv, images):
    x, square = images[0], np.ones((3, 3))
    for out in (beside_conv[0](x), dm.opening(x, square, mode="reflect"), dm.reconstruction(x / 2, x, channel_axis=1)):
        assert torch.equal(out.view(3, -1), out.flatten(1))


def test_fx(beside_conv, images):
    x = images[0]
    torch.testing.assert_close(with_gradient(torch.fx.symbolic_trace(beside_conv), x), with_gradient(beside_conv, x))
    assert torch.equal(create_feature_extractor(beside_conv, ["0"])(x)["0"], beside_conv[0](x))
    beside_conv[0].register_forward_hook(lambda layer, inputs, out: 2 * out)
    assert torch.equal(torch.fx.symbolic_trace(beside_conv)(x), beside_conv(x))


def test_batched_gradients(beside_conv, images):
    for function in (beside_conv, Fixed(), lambda x: dm.morph2d(x, torch.eye(9).view(9, 3, 3), "erosion")):
        x = images[0][:1, :, :4, :5]
        jacobians = [torch.autograd.functional.jacobian(function, x, vectorize=each) for each in (True, False)]
        torch.testing.assert_close(*jacobians)


@pytest.mark.parametrize("name", ["literal", "portable"])
def test_a_checkpoint_outlasts_its_choice_of_back_end(name, beside_conv, images):
    expected = with_gradient(beside_conv, images[0])
    with dm.backend(name):
        out = checkpoint(beside_conv, x := images[0].clone().requires_grad_(), use_reentrant=False)
    torch.testing.assert_close((out, torch.autograd.grad(out.square().sum(), x)[0]), expected)
