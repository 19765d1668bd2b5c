"""The fixed operators against scikit-image and SciPy, over shapes, types and options."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import morphology

import deepmorph_nb as dm
from deepmorph_nb.kernels.portable import fixed as portable_fixed
from deepmorph_nb.operators.inputs import as_footprint

NAMES = ("erosion", "dilation", "opening", "closing", "white_tophat", "black_tophat")
ALL = (*NAMES, "gradient", "opening_by_reconstruction", "closing_by_reconstruction")
MODES = ("ignore", "constant", "min", "max", "nearest", "reflect", "mirror", "wrap")
SQUARE = np.ones((3, 3))


def draw(seed, dims, longest=12):
    rng = np.random.default_rng(seed)
    footprint = rng.random(rng.integers(1, 6, dims)) < rng.choice([0.5, 1])
    footprint[tuple((side - 1) // 2 for side in footprint.shape)] = True
    return rng.integers(100, size=rng.integers(5, longest, dims)).astype(np.float32), footprint


@pytest.mark.parametrize("seed", range(48))
def test_signals_pictures_and_volumes_in_every_mode(seed):
    image, footprint = draw(seed, 1 + seed % 3)
    options = {"mode": MODES[seed // 3 % 8], "cval": 40}
    names = NAMES if options["mode"] not in ("min", "max") else NAMES[:4]
    if options["mode"] in ("min", "max"):
        image = image.astype(np.uint8)
    for name in names:
        expected = getattr(morphology, name)(image, footprint, **options)
        np.testing.assert_array_equal(getattr(dm, name)(image, footprint, **options), expected, strict=True)
        stacked = getattr(dm, name)(torch.from_numpy(image)[None, None], footprint, **options)
        np.testing.assert_array_equal(stacked[0, 0].numpy(), expected, strict=True)


@pytest.mark.parametrize("seed", range(30))
def test_boxes(seed):
    rng = np.random.default_rng(seed)
    dtype = (np.uint8, np.int16, np.float32)[seed % 3]
    image = rng.integers(250, size=(rng.integers(1, 4), *rng.integers(64, 300, 2) // (rng.choice([1, 30]), 1)))
    footprint = np.ones(rng.choice([1, 2, 3, 5, 6, 16, 17, 65, 101, 400], 2), bool)
    torch.set_num_threads(1 + seed % 4)
    size, origin = (1, *footprint.shape), (0, *(side % 2 - 1 for side in footprint.shape))
    for ours, theirs in ((dm.erosion, ndimage.minimum_filter), (dm.dilation, ndimage.maximum_filter)):
        expected = theirs(image.astype(dtype), size, mode="nearest", origin=origin)
        np.testing.assert_array_equal(ours(image.astype(dtype), footprint, channel_axis=0), expected, strict=True)


@pytest.mark.parametrize("shape", [(3, 3), (1, 9), (31, 1), (21, 21)])
def test_a_box_sees_every_nan(shape):
    for place in ((0, 0), (5, 69), (199, 30), (100, 1), (99, 64)):
        image = np.ones((200, 70), np.float32)
        image[place] = np.nan
        with pytest.raises(ValueError, match="NaN"):
            dm.dilation(image, np.ones(shape))


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_default_footprint_and_gradient(dims):
    image, footprint = draw(dims, dims)
    np.testing.assert_array_equal(dm.opening(image), morphology.opening(image, mode="ignore"))
    cube = np.ones((3,) * dims)
    np.testing.assert_array_equal(dm.gradient(image, cube), ndimage.morphological_gradient(image, footprint=cube))


@pytest.mark.parametrize(
    "sequence",
    [
        morphology.disk(4, decomposition="sequence"),
        morphology.diamond(3, decomposition="sequence"),
        morphology.footprint_rectangle((4, 7), decomposition="separable"),
        morphology.ellipse(4, 2, decomposition="crosses"),
    ],
)
def test_footprint_sequences(sequence):
    image = np.random.default_rng(0).random((15, 16), np.float32)
    for name in NAMES:
        expected = getattr(morphology, name)(image, sequence, mode="ignore")
        np.testing.assert_array_equal(getattr(dm, name)(image, sequence), expected)
        np.testing.assert_array_equal(getattr(dm, name)(torch.from_numpy(image), sequence), expected)


@pytest.mark.parametrize("seed", range(18))
def test_structures(seed):
    rng, dims = np.random.default_rng(seed), 1 + seed % 3
    image, structure = rng.random((7,) * dims), rng.random(rng.choice([1, 3, 5], dims))
    footprint, mode = (rng.random(structure.shape) < 0.7) | (structure == structure.max()), MODES[4 + seed % 4]
    for name, turn in (("erosion", np.copy), ("dilation", np.flip), ("opening", np.copy), ("closing", np.flip)):
        theirs = getattr(ndimage, f"grey_{name}")  # SciPy mirrors its dilations
        expected = theirs(image, footprint=turn(footprint), structure=turn(structure), mode=mode)
        np.testing.assert_allclose(getattr(dm, name)(image, footprint, structure=structure, mode=mode), expected)
        heights = np.where(footprint, structure, -np.inf)
        np.testing.assert_allclose(getattr(dm, name)(image, structure=heights, mode=mode), expected)


def test_a_structure_can_be_learned():
    image, hidden = torch.rand(4, 1, 12, 12, dtype=torch.float64), 0.3 * torch.rand(3, 3, dtype=torch.float64)
    inputs = image[:1, :, :5, :5].clone().requires_grad_(), hidden.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, heights: dm.opening(x, structure=heights), inputs)
    learned, target = torch.zeros_like(hidden, requires_grad=True), dm.dilation(image, structure=hidden)
    optimizer = torch.optim.SGD([learned], 2)
    for _ in range(80):
        optimizer.zero_grad()
        (dm.dilation(image, structure=learned) - target).square().mean().backward()
        optimizer.step()
    torch.testing.assert_close(learned, hidden, atol=1e-3, rtol=0)
    assert dm.erosion(np.zeros((3, 3), np.uint8), structure=SQUARE).min() == -1


@pytest.mark.parametrize("seed", range(18))
def test_gradients_and_the_portable_form(seed):
    image, footprint = draw(seed, 1 + seed % 3)
    x = torch.from_numpy(image // 20 - 2).to((torch.float32, torch.float64)[seed % 2]).requires_grad_()
    grad = torch.randn_like(x)
    for lowest, function in ((True, dm.erosion), (False, dm.dilation)):
        fast, plain = function(x, footprint), function(x, footprint, structure=np.zeros(footprint.shape))
        torch.testing.assert_close(*(torch.autograd.grad(out, x, grad) for out in (fast, plain)))
        assert torch.equal(portable_fixed.extremum(x, as_footprint(footprint), lowest, (-9, 9)[lowest]), fast)


@pytest.mark.parametrize("seed", range(18))
def test_reconstruction_with_any_neighbours(seed):
    rng, dims = np.random.default_rng(seed), 1 + seed % 3
    low, high = np.sort(rng.integers(30, size=(2, *rng.integers(5, 12, dims))), 0).astype(np.float32)
    low[rng.random(low.shape) < 0.8] = 0
    footprint = ndimage.generate_binary_structure(dims, 1) if seed < 6 else rng.random(rng.choice([3, 5], dims)) < 0.6
    for marker, mask, method in ((low, high, "dilation"), (-low, -high, "erosion")):
        expected = morphology.reconstruction(marker, mask, method, footprint)
        np.testing.assert_array_equal(dm.reconstruction(marker, mask, method, footprint), expected)
        np.testing.assert_array_equal(dm.reconstruction(torch.from_numpy(marker), mask, method, footprint), expected)


@pytest.mark.parametrize("name", [*ALL, "reconstruction"])
def test_colours_stay_apart(name):
    photo = np.random.default_rng(0).integers(255, size=(9, 8, 3), dtype=np.uint8)

    def apply(image, **options):
        arguments = (image // 2, image, "dilation", SQUARE) if name == "reconstruction" else (image, SQUARE)
        return getattr(dm, name)(*arguments, **options)

    expected = np.dstack([apply(photo[..., band]) for band in range(3)])
    np.testing.assert_array_equal(apply(photo, channel_axis=-1), expected)
    np.testing.assert_array_equal(apply(torch.from_numpy(photo), channel_axis=2), expected)
    np.testing.assert_array_equal(apply(np.stack([photo, photo]), channel_axis=(-1, 0))[1], expected)
    with pytest.raises(ValueError, match="channel_axis"):
        apply(photo)


@pytest.mark.parametrize("name", [*ALL, "reconstruction"])
@pytest.mark.parametrize("fill", [-9999, np.nan])
def test_masked_pixels_count_as_outside(name, fill):
    image = np.random.default_rng(0).random((6, 7), np.float32)
    framed = np.ma.MaskedArray(np.pad(image, 2, constant_values=fill), np.pad(image < 0, 2, constant_values=True))
    found, expected = (
        getattr(dm, name)(*((x / 2, x) if name == "reconstruction" else (x, SQUARE))) for x in (framed, image)
    )
    np.testing.assert_array_equal(found.mask, framed.mask)
    np.testing.assert_array_equal(found.data[2:-2, 2:-2], expected)


def test_out():
    image = np.random.default_rng(0).random((9, 70), np.float32)
    expected = dm.opening(image, SQUARE)
    for given in (image.copy(), torch.from_numpy(image.copy())):
        assert dm.opening(given, SQUARE, out=given) is given
        np.testing.assert_array_equal(given, expected)


@pytest.mark.parametrize("wrap", [np.asarray, torch.as_tensor])
def test_mistakes_are_named(wrap):
    image = wrap(np.zeros((9, 9), np.uint8))
    for options, message in (
        ({"footprint": np.where(np.eye(3), 0, -np.inf)}, "structure="),
        ({"footprint": 3}, "not a size"),
        ({"footprint": (3, 3)}, "not a size"),
        ({"footprint": [[1, 2, 1]]}, "several non-zero values"),
        ({"footprint": torch.ones(3, 3, requires_grad=True)}, "requires a gradient"),
        ({"footprint": np.ones((3, 3, 3))}, r"\(\.\.\., D, H, W\)"),
        ({"footprint": np.ones(5), "structure": SQUARE}, "one mask of that shape"),
        ({"structure": SQUARE * np.nan}, "finite heights"),
        ({"mode": "edge"}, "nearest"),
        ({"mode": "constant", "cval": 0.5}, "cval"),
        ({"channel_axis": 2}, "channel_axis"),
        ({"out": wrap(np.zeros((9, 8), np.uint8))}, "out must be"),
    ):
        with pytest.raises(ValueError, match=message):
            dm.closing(image, **options)


@pytest.mark.parametrize("wrap", [np.asarray, torch.as_tensor])
def test_a_difference_never_wraps_around(wrap):
    with pytest.raises(ValueError, match="does not fit"):
        dm.white_tophat(wrap(np.array([-100, 100, -100], np.int8)))
    with pytest.raises(ValueError, match="does not fit"):
        dm.white_tophat(wrap(np.array([1, 2, 3], np.uint8)), [1, 0, 0], mode="constant", cval=9)


def test_a_traced_difference_stops_at_the_limit():
    spike = torch.tensor([[-100, 100, -100]], dtype=torch.int8)
    assert torch.vmap(dm.white_tophat)(spike).tolist() == [[0, 127, 0]]


@pytest.mark.parametrize("name", ALL[:7])
@pytest.mark.parametrize("dtype", [float, np.int16])
def test_a_pixel_among_masked_ones_is_masked_too(name, dtype):
    found = getattr(dm, name)(np.ma.masked_equal(np.array([4, 5, 6, 0, 7, 0, 1, 2, 3], dtype), 0), [1, 0, 1])
    assert found.mask[4] and np.abs(found.compressed()).max() <= 7


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32, np.uint64])
@pytest.mark.parametrize("mode", ["ignore", "reflect"])
def test_wide_unsigned_tensors_equal_arrays(dtype, mode):
    image = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=(7, 8), dtype=dtype)
    calls = [lambda x, name=name: getattr(dm, name)(x, SQUARE, mode=mode) for name in ALL]
    for call in (*calls, lambda x: dm.reconstruction(dm.erosion(x), x)):
        np.testing.assert_array_equal(call(torch.from_numpy(image)).numpy(), call(image), strict=True)


@pytest.mark.parametrize("wrap", [np.asarray, torch.as_tensor])
@pytest.mark.parametrize(
    "options", [{"footprint": [1, 0, 0]}, {"footprint": [0, 1]}, {"structure": [0, -np.inf, -np.inf]}]
)
def test_a_pixel_without_neighbours_is_not_silent(wrap, options):
    with pytest.warns(UserWarning, match="no neighbour"):
        assert np.isinf(np.asarray(dm.erosion(wrap([1.0, 2, 3]), **options))).sum() == 1


def test_reconstruction_takes_an_array_for_a_volume():
    rod, seed = np.zeros((2, 6, 7, 8))
    rod[:, 3, 3] = seed[0, 3, 3] = 1
    np.testing.assert_array_equal(dm.reconstruction(seed, rod), rod)
    np.testing.assert_array_equal(dm.reconstruction(seed, rod, footprint=np.ones((3, 3, 3))), rod)


@pytest.mark.parametrize("name", ALL)
def test_a_thin_volume_is_a_volume(name):
    volume, cross = np.random.default_rng(0).random((9, 8, 3)), ndimage.generate_binary_structure(3, 1)
    np.testing.assert_array_equal(getattr(dm, name)(volume), getattr(dm, name)(volume, cross))


@pytest.mark.parametrize("name", ALL)
def test_the_short_cut_for_small_pictures_changes_nothing(name):
    image = np.random.default_rng(0).integers(250, size=(9, 70), dtype=np.uint8)
    for shape in ((3, 3), (2, 4), (1, 1), (21, 1)):
        short, long = (
            getattr(dm, name)(*given) for given in ((image, np.ones(shape)), (image[None], np.ones((1, *shape))))
        )
        np.testing.assert_array_equal(short, long[0], strict=True)
