"""What a user needs to judge and to measure a result: probabilities, a figure, and the pixel size."""

import numpy as np
import pytest
import rasterio
import tifffile
from conftest import made_up_scene
from PIL import Image

import deepmorph_nb as dm

pytestmark = pytest.mark.usefixtures("in_empty_folders")
CUBE, LABELS = made_up_scene(side=12)
PICTURE = np.uint8(20 * LABELS)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}


@pytest.fixture
def segmenter():
    return dm.Segmenter(augment=False).fit([PICTURE], [LABELS == 1])


def test_a_scenes_probabilities_have_its_grid_its_names_and_its_gaps():
    model = dm.PixelClassifier("profile_forest", window=3).fit(CUBE, LABELS, class_names={10: "$forêt$"})
    cube = np.pad(CUBE, ((0, 0), (0, 1100), (0, 0)), constant_values=np.nan)  # with a window that is never written
    with rasterio.open("scene.tif", "w", "GTiff", 1112, 12, 5, dtype="float32", **PLACE) as file:
        file.write(cube.transpose(2, 0, 1))
    for _ in range(2):
        model.predict_to_file("scene.tif", "chances.tif", probabilities=True)
    with rasterio.open("chances.tif") as file:
        assert (file.descriptions, file.transform) == (("1", "$forêt$", "11"), PLACE["transform"])
        written = file.read().transpose(1, 2, 0)
    assert np.array_equal(written[:, :12], model.predict_proba(cube)[:, :12]) and np.isnan(written[:, 12:]).all()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.predict_to_file("scene.tif", "chances.tif")

    figure = dm.plot_prediction(model, "scene.tif", np.pad(LABELS, ((0, 0), (0, 1100))))
    figure.canvas.draw()
    assert (
        figure.axes[2]
        .get_title()
        .startswith(f"errors: {1 - model.score(cube[:, :13], np.pad(LABELS, ((0, 0), (0, 1)))):.1%}")
    )
    assert r"\$forêt\$" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_a_folder_gets_a_tiff_of_probabilities_for_each_image(segmenter):
    Image.fromarray(PICTURE).save("images/a.png")
    segmenter.predict_to_file("images", "chances", probabilities=True)
    assert np.array_equal(dm.read_scene("chances/a.tif"), segmenter.predict_proba(PICTURE))
    with pytest.raises(ValueError, match="End a.png with .tif"):
        segmenter.predict_to_file("images/a.png", "a.png", probabilities=True)


def test_the_figure_takes_one_image_with_or_without_its_mask(segmenter):
    Image.fromarray(PICTURE).save("images/a.png")
    Image.fromarray(LABELS == 1).save("masks/a.png")
    assert [len(dm.plot_prediction(segmenter, "images/a.png", mask).axes) for mask in (None, "masks/a.png")] == [2, 3]
    with pytest.raises(ValueError, match="one image, got 2"):
        dm.plot_prediction(segmenter, [PICTURE, PICTURE])


@pytest.mark.parametrize(
    "options, resolution, unit",
    [
        ({"imagej": True, "resolution": (1 / 0.1625, 4), "metadata": {"unit": "um"}}, (1 / 0.1625, 4), "um"),
        ({"ome": True, "metadata": {"PhysicalSizeX": 4.6, "PhysicalSizeXUnit": "nm"}}, (1 / 4.6, 1 / 4.6), "nm"),
        ({"resolution": (300, 300), "resolutionunit": "INCH"}, (300, 300), "INCH"),
        ({"resolution": (2e4, 2e4), "resolutionunit": "CENTIMETER"}, (2e4, 2e4), "CENTIMETER"),
    ],
)
@pytest.mark.parametrize("probabilities", [False, True])
def test_a_mask_keeps_its_images_pixel_size(segmenter, options, resolution, unit, probabilities):
    tifffile.imwrite("cell.tif", PICTURE, **options)
    for _ in range(2):
        segmenter.predict_to_file("cell.tif", "found.tif", probabilities=probabilities)
    with tifffile.TiffFile("found.tif") as file:
        page = file.pages.first
        assert page.resolution == pytest.approx(resolution, rel=1e-9) and not page.is_tiled
        assert (file.imagej_metadata or {"unit": page.resolutionunit.name})["unit"] == unit
        assert file.asarray().size == PICTURE.size * (1 + probabilities)
    expected = segmenter.predict_proba(PICTURE) if probabilities else segmenter.predict(PICTURE)[..., None]
    assert np.array_equal(dm.read_scene("found.tif"), expected)


def test_a_scan_keeps_its_dots_per_inch(segmenter):
    Image.fromarray(PICTURE).save("page.png", dpi=(300, 600))
    segmenter.predict_to_file("page.png", "found.png")
    assert Image.open("found.png").info["dpi"] == pytest.approx((300, 600), abs=0.02)
