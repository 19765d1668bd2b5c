"""`Segmenter`, as a user calls it. Most tests need no accuracy, and train for a few steps."""

import numpy as np
import pytest
import rasterio
import torch
from PIL import Image
from released.methods import in_varied_light
from skimage import morphology
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import deepmorph_nb as dm
from deepmorph_nb.datasets.segmentation import Pairs, mask_split
from deepmorph_nb.experiments.runs import Run
from deepmorph_nb.networks.registry import methods_for
from deepmorph_nb.training.recipes import SEGMENTATION

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}


@pytest.fixture
def short(shorten):
    shorten(epochs=2, steps=3, side=16, batch_size=4)


def spots(count=3, bands=3):
    """Images of several sizes with bright spots, and boolean masks."""
    rng = np.random.default_rng(0)
    masks = [rng.random((20 + index, 30 - index)) < 0.05 for index in range(count)]
    return [(rng.integers(100, size=(*m.shape, bands)) + 150 * m[..., None]).astype(np.uint8) for m in masks], masks


def weights(model):
    return torch.cat([value.flatten() for value in model.network_.state_dict().values()])


def write_tiff(path, values, **options):
    planes = np.atleast_3d(values).transpose(2, 0, 1)
    with rasterio.open(path, "w", "GTiff", *planes.shape[::-1], dtype=values.dtype, **PLACE | options) as file:
        file.write(planes)
    return path


def test_learns_rare_classes_that_differ_only_in_direction(shorten):
    shorten(epochs=3, steps=50, side=24, batch_size=12)
    rng, masks = np.random.default_rng(0), np.zeros((10, 90, 90), np.uint8)
    for mask, (a, b) in zip(masks, rng.integers(30, size=(10, 2))):
        mask[a + 3, b + 3 : b + 10], mask[b + 50 : b + 57, a + 50] = 4, 9
    images = (masks > 0) + rng.normal(0, 0.1, masks.shape)
    model = dm.Segmenter().fit(images[:8], masks[:8])
    assert model.classes_.tolist() == [0, 4, 9] and model.score(images[8:], masks[8:]) > 0.8


def test_learns_classes_that_differ_only_in_level(shorten):
    shorten(epochs=3, steps=40, side=16, batch_size=8)
    rng = np.random.default_rng(0)
    masks = np.kron(rng.integers(3, size=(10, 2, 2)), np.ones((40, 40), int))
    images = masks + rng.normal(0, 0.1, masks.shape)
    assert dm.Segmenter().fit(images[:8], masks[:8]).score(images[8:], masks[8:]) > 0.9


@pytest.mark.parametrize(
    ("count", "settings", "view"),
    [
        (99, {}, "local contrast"),
        (100, {}, "the levels"),
        (100, {"local": True}, "local contrast"),
        (100, {"gamma": 0.5}, "local contrast"),
    ],
)
def test_many_images_in_varied_light_keep_the_levels(short, caplog, count, settings, view):
    model = dm.Segmenter(settings=settings, warm_start=True)
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("INFO", "deepmorph_nb"):
            model.fit(*in_varied_light(count))
        assert f"sees {view}" in caplog.text and "strong changes of contrast" in caplog.text


def test_every_form_of_the_same_masks_trains_the_same_model(short, tmp_path):
    images, masks = spots()
    expected = dm.Segmenter().fit(images, masks)
    assert expected.predict(images[0]).dtype == bool
    forms = {
        "1-bit": Image.fromarray,
        "grey": lambda mask: Image.fromarray(np.uint8(255 * mask)),
        "white": lambda mask: Image.fromarray(np.uint8(255 * mask)).convert("RGB"),
        "red": lambda mask: Image.fromarray(np.uint8(mask[..., None] * [255, 0, 0])),
        "transparent": lambda mask: Image.fromarray(np.uint8(mask[..., None] * [0, 0, 0, 255] + [255, 0, 0, 0])),
        "palette": lambda mask: Image.fromarray(np.uint8(mask)).convert("P"),
    }
    (tmp_path / "images").mkdir()
    for name, image in zip(("1", "10", "2"), images):  # with "_mask" added, 10 sorts before 1
        Image.fromarray(image).save(tmp_path / "images" / f"{name}.png")
    for name, form in forms.items():
        (tmp_path / name).mkdir()
        for path, mask in zip(sorted((tmp_path / "images").iterdir()), masks):
            form(mask).save(tmp_path / name / f"{path.stem}_mask.png")
        model = dm.Segmenter().fit(tmp_path / "images", tmp_path / name)
        assert torch.equal(weights(model), weights(expected)), name
        assert model.score(tmp_path / "images", tmp_path / name) == expected.score(images, masks)


@pytest.mark.parametrize("method", methods_for("masks"))
def test_tiles_files_and_loading_agree(short, method, made_up_imagenet, tmp_path):
    images, masks = spots(bands=5)
    model = dm.Segmenter(method).fit(images, [255 * mask for mask in masks])
    scene = np.random.default_rng(1).integers(100, size=(150, 70, 5)).astype(np.float32)
    scene[:9] = np.nan
    whole = model.predict_proba(scene)
    np.testing.assert_allclose(model.predict_proba(scene, tile=33), whole, atol=1e-5)
    assert not whole[:9].any() and np.allclose(whole[9:].sum(2), 1)
    model.save(tmp_path / "model")
    loaded = dm.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(scene), whole)
    assert loaded.get_params() == model.get_params() and loaded.predict(scene).dtype == np.uint8
    loaded.predict_to_file(write_tiff(tmp_path / "scene.tif", scene), tmp_path / "mask.tif")
    with rasterio.open(tmp_path / "mask.tif") as file:
        assert (file.transform, file.nodata) == (PLACE["transform"], None)
        np.testing.assert_array_equal(file.read(1), 255 * whole.argmax(2))


def test_ignored_pixels_play_no_part(short, tmp_path):
    images, masks = spots()
    holes = [np.arange(mask.size).reshape(mask.shape) % 7 == 0 for mask in masks]
    marked = [np.where(hole, 255, mask).astype(np.uint8) for hole, mask in zip(holes, masks)]
    model = dm.Segmenter(unlabelled=255).fit(images, marked)
    assert model.classes_.tolist() == [0, 1]
    for options, others in (
        ({}, [np.where(hole, np.nan, mask) for hole, mask in zip(holes, masks)]),
        ({}, [np.ma.array(mask ^ hole, mask=hole) for hole, mask in zip(holes, masks)]),
        ({"unlabelled": -100}, [np.where(hole, -100, mask) for hole, mask in zip(holes, masks)]),
        ({}, [write_tiff(tmp_path / f"{n}.tif", mask, nodata=255) for n, mask in enumerate(marked)]),
    ):
        assert torch.equal(weights(dm.Segmenter(**options).fit(images, others)), weights(model))
    assert model.predict(np.where(holes[0][..., None], np.nan, images[0]))[holes[0]].min() == 255
    with pytest.raises(ValueError, match="unlabelled=255"):
        dm.Segmenter().fit(images, marked)


def test_a_declared_no_data_of_zero_and_polygons_have_a_background(short, tmp_path):
    geopandas, box = pytest.importorskip("geopandas"), pytest.importorskip("shapely").box
    (image,), mask = spots(1)[0], np.zeros((20, 30), np.uint8)
    mask[2:5, 3:9] = 1
    scene, expected = write_tiff(tmp_path / "scene.tif", image), dm.Segmenter().fit(image, mask)
    roofs = geopandas.GeoDataFrame({"class": ["roof"]}, geometry=[box(500030, 4999950, 500090, 4999980)], crs=32633)
    for source in (write_tiff(tmp_path / "mask.tif", mask, nodata=0), roofs):
        model = dm.Segmenter().fit(scene, source)
        assert torch.equal(weights(model), weights(expected))
    assert model.class_names_ == ["0", "roof"] and model.score(scene, roofs) == expected.score(image, mask)


def test_grey_colour_and_tiny_images_mix(short):
    images, masks = spots()
    images[1], masks[1] = images[1][:1, :3, 0], masks[1][:1, :3]
    model = dm.Segmenter().fit(images, masks)
    assert [mask.shape for mask in model.predict(images)] == [mask.shape for mask in masks]
    np.testing.assert_allclose(model.predict_proba(images[0] / 255), model.predict_proba(images[0]), atol=1e-4)


def test_footprints_are_scikit_images(short):
    images, masks = spots()
    model = dm.Segmenter("dense_morphnet").fit(images, masks)
    block, plane = model.network_.features[2], torch.rand(1, SEGMENTATION.design.planes, 40, 40)
    footprint = model.footprints()[2 * SEGMENTATION.design.planes]
    expected = morphology.erosion(plane[0, 0].numpy(), footprint, mode="nearest")
    np.testing.assert_array_equal(block.erosion(plane, block.reach)[0, 0].detach(), expected)


@pytest.mark.parametrize("copies, side", [(1, 16), (7, 96)])
def test_a_recorded_run_trains_the_segmenters_model(short, copies, side):
    pairs = copies * list(zip(*spots()))
    run = Run(dm.Segmenter(seed=3), mask_split("spots", Pairs(pairs, pairs)))
    assert run.recipe.side == side
    fitted = run.fit()[0]
    model = dm.Segmenter(seed=3).fit(*map(list, zip(*pairs)))
    torch.testing.assert_close(fitted.network_.state_dict(), model.network_.state_dict(), rtol=0, atol=0)
    assert run.scores(fitted)["iou"] == 100 * model.score(*spots())


def test_mistakes_are_named_and_spoil_nothing(short, tmp_path):
    images, masks = spots()
    model = dm.Segmenter().fit(images, masks)
    before, soft = weights(model), [image[..., 0] for image in images]
    for folder, names in (("images", "ab"), ("masks", "ac")):
        (tmp_path / folder).mkdir()
        for name in names:
            Image.fromarray(masks[0]).save(tmp_path / folder / f"{name}.png")
    for call, message in (
        (lambda: model.fit(images, masks[:2]), "3 images but 2 masks"),
        (lambda: model.fit(images, masks[::-1]), "do not fit"),
        (lambda: model.fit(images, [0 * mask for mask in masks]), "two or more"),
        (lambda: model.fit(images, [mask / 2 for mask in masks]), "whole numbers"),
        (lambda: model.fit(images, soft), "mask_values='greys'"),
        (lambda: model.fit(tmp_path / "images", tmp_path / "masks"), r"b\.png, have no mask"),
        (lambda: model.fit(tmp_path / "images", tmp_path / "images"), "can be told for a mask"),
        (lambda: model.fit(images, tmp_path / "masks"), "arrays lack"),
        (lambda: model.predict(np.zeros((9, 9, 6))), "6 bands"),
        (lambda: model.predict_to_file(images[0], tmp_path / "mask.jpg"), "JPEG would blur"),
        (lambda: dm.Segmenter("deepmorphnet").fit(images, masks), "dense_morphnet"),
        (lambda: dm.Segmenter(epochs=0).fit(images, masks), "epochs"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert torch.equal(weights(model), before)
    with pytest.raises(NotFittedError):
        clone(model).predict(images[0])
    with pytest.raises(ValueError, match="either 1 or 255"):
        dm.Segmenter().fit(images, [1 * masks[0], 255 * masks[1], 255 * masks[2]])
    with pytest.raises(ValueError, match="knows only"):
        model.score(images, [255 * mask for mask in masks])


def test_masks_are_written_as_pictures_one_or_a_folder_at_a_time(short, tmp_path):
    images, masks = spots()
    model = dm.Segmenter().fit(images, [255 * mask for mask in masks])
    model.network_.head.bias.detach().zero_()  # so that both classes appear
    (tmp_path / "images/more").mkdir(parents=True)
    Image.fromarray(images[0]).save(tmp_path / "images/a.png")
    Image.fromarray(images[1]).save(tmp_path / "images/more/b.tif")
    write_tiff(tmp_path / "images/c.tif", images[2])
    model.predict_to_file(tmp_path / "images", tmp_path / "masks")
    for name, image in zip(("a.png", "more/b.tif", "c.tif"), images):
        np.testing.assert_array_equal(Image.open(tmp_path / "masks" / name), model.predict(image))
    with rasterio.open(tmp_path / "masks/c.tif") as file:
        assert file.transform == PLACE["transform"]
    for name in ("one.png", "one.tif"):
        model.predict_to_file(images[0], tmp_path / name)
        np.testing.assert_array_equal(Image.open(tmp_path / name), model.predict(images[0]))
    for target, message in (("images", "could replace"), ("all.png", "Name a folder")):
        with pytest.raises(ValueError, match=message):
            model.predict_to_file(tmp_path / "images", tmp_path / target)
