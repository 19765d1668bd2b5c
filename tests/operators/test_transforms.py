"""The fixed operators and the layers under PyTorch's tracers and transforms."""

import pickle
from copy import deepcopy

import numpy as np
import onnxruntime
import pytest
import torch
from torch import func, nn
from torch.nn.utils import parametrize, prune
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


def other_layers():
    """Heights on pictures, then flips on them as a volume, then heights on its voxels as a signal."""
    return nn.Sequential(
        dm.MorphLayer(2, {"closing": 2}, (2, 3), init="random", flat=False),
        nn.Unflatten(1, (1, 2)),
        dm.MorphLayer3d(1, {"erosion": 1}, (3, 1, 3), init="random"),
        nn.Flatten(2),
        dm.MorphLayer1d(1, {"dilation": 1}, 3, 2, init="random", flat=False),
    )


@pytest.fixture(params=[Fixed, Reconstructing, layers, flip_layer, other_layers])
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
    if way == "trace" and not hasattr(torch.jit, "trace"):
        pytest.skip("PyTorch 2.16 has removed it")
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
    if isinstance(model, Reconstructing) and torch.__version__ < "2.10":
        pytest.skip("PyTorch 2.9 cannot export a loop")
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


@pytest.fixture(params=["convolution", "algorithm1", "flip", "heights"])
def beside_conv(request):
    """A small network whose first layer is `nn.Conv2d`, or ours with the same arguments."""
    arguments = 2, 8, (3, 2), (1, 2), 0, (1, 2), 2, False
    is_ours, options = (
        request.param != "convolution",
        {"flat": False} if request.param == "heights" else {"gradient": request.param},
    )
    first = dm.MorphLayer(*arguments, init="random", **options) if is_ours else nn.Conv2d(*arguments)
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


def test_each_transform_of_torch_func(beside_conv, images):
    model, x, v = beside_conv, *(image[:1, :, :4, :5] for image in images)

    def loss(x):
        return model(x).square().sum()

    out, slope = with_gradient(model, x)
    jacobian = torch.autograd.functional.jacobian(model, x).view(out.numel(), -1)
    along, hessian = (jacobian @ v.flatten()).view_as(out), (2 * jacobian.T @ jacobian).view(*x.shape, *x.shape)
    pairs = {
        "grad_and_value": (func.grad_and_value(loss)(x), (slope, loss(x))),
        "vjp": (func.vjp(model, x)[1](2 * out)[0], slope),
        "jvp": (func.jvp(model, (x,), (v,))[1], along),
        "linearize": (func.linearize(model, x)[1](v), along),
        "jacrev": (func.jacrev(model)(x).view_as(jacobian), jacobian),
        "jacfwd": (func.jacfwd(model)(x).view_as(jacobian), jacobian),
        "hessian": (func.hessian(loss)(x), hessian),
        "jacrev twice": (func.jacrev(func.jacrev(loss))(x), hessian),
        "functionalize": (func.functionalize(model)(x), out),
    }
    torch.testing.assert_close(*({name: pair[side] for name, pair in pairs.items()} for side in (0, 1)))


def test_a_gradient_penalty(beside_conv, images):
    def gradients():
        (slope,) = torch.autograd.grad(beside_conv(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [x, *beside_conv.parameters()], materialize_grads=True)

    x = images[0].requires_grad_()
    with dm.backend("literal"):
        expected = gradients()
    torch.testing.assert_close(gradients(), expected)


def test_an_ensemble(beside_conv, images):
    models, x = [beside_conv, deepcopy(beside_conv)], images[0]
    models[1][0].reset_parameters()
    found = torch.vmap(lambda state: func.functional_call(models[0], state, x))(func.stack_module_state(models)[0])
    torch.testing.assert_close(found, torch.stack([model(x) for model in models]))


def test_the_utilities_for_modules(beside_conv, images):
    x, expected = images[0], with_gradient(beside_conv, images[0])
    copies = [pickle.loads(pickle.dumps(beside_conv)) for _ in range(4)]
    prune.identity(copies[0][0], "weight")
    parametrize.register_parametrization(copies[1][0], "weight", nn.Identity())
    nn.utils.parametrizations.weight_norm(copies[2][0])
    assert copies[3].to("meta")(x.to("meta")).shape == expected[0].shape
    copies[3].to_empty(device="cpu").load_state_dict(beside_conv.state_dict())
    for copy in [*copies, torch.optim.swa_utils.AveragedModel(beside_conv)]:
        torch.testing.assert_close(with_gradient(copy, x), expected)
    with torch.inference_mode():
        torch.testing.assert_close(beside_conv(x), expected[0])
    assert nn.utils.skip_init(dm.MorphLayer, 2, 8, 3).weight.is_cpu


def test_a_compiled_flip_layer_limits_its_scores(images):
    layer = flip_layer()
    layer.weight.detach().mul_(50)
    torch.compile(layer, fullgraph=True, backend="aot_eager")(images[0]).sum().backward()
    assert layer.weight.abs().max() <= 0.2
