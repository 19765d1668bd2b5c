"""Writing loses nothing: not on a full disk, and not someone's own masks."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
from drawings import drawn, save
from PIL import Image
from scenes import CUBE, TRUTH, quick, write

import deepmorph_nb as dm
from deepmorph_nb.files.raster import Legend, with_legend

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("crs", ["EPSG:32633", "ESRI:54035"])
def test_a_full_disk_leaves_the_earlier_map_and_its_sidecar(crs, disk_with_room):
    labels = np.random.default_rng(0).integers(1, 4, (300, 300))
    named, scene = (
        with_legend(labels, Legend({1: "a" * 40, 2: "b"}, {1: (9, 9, 0)})),
        write("scene.tif", labels, crs=crs),
    )
    dm.write_geotiff("map.tif", named, like=scene)
    before, size = contents(), Path("map.tif").stat().st_size
    with rasterio.open("map.tif") as ours, rasterio.open(scene) as theirs:
        assert ours.crs == theirs.crs and "<Category>b<" in Path("map.tif.aux.xml").read_text()
    for room in (0, 50, 3000, size // 2, *range(size - 2000, size, 111), size - 1):
        with pytest.raises(OSError), disk_with_room(room):
            dm.write_geotiff("map.tif", named, like=scene)
        assert contents() == before, room


def test_a_sidecar_that_cannot_be_written_leaves_the_earlier_map(disk_with_room):
    dm.write_geotiff("map.tif", TRUTH, like=CUBE)
    before, far = contents(), with_legend(np.where(TRUTH == 3, 9000, TRUTH.astype(int)), Legend({9000: "last"}))
    with pytest.raises(OSError), disk_with_room(20_000):
        dm.write_geotiff("map.tif", far, like=CUBE)
    assert contents() == before


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_only_untouched_predictions_are_renewed(suffix):
    for name, (image, mask, _) in zip("ab", map(drawn, range(2))):
        save(f"images/{name}.{suffix}", image), save(f"masks/{name}.{suffix}", mask)
    dm.Segmenter().fit("images", "masks").save("model")
    model = dm.load("model")
    for _ in range(2):
        model.predict_to_file("images", "images/found")
    assert len(list(Path("images/found").rglob("*"))) == 2
    shutil.move("images/found", "found")
    with Image.open(f"found/b.{suffix}") as picture:
        picture.putpixel((0, 0), picture.getpixel((0, 0)) ^ 1)
        picture.save(f"found/b.{suffix}")
    Path(f"found/a.{suffix}").unlink()
    before = contents()
    for folder in ("masks", "found"):
        with pytest.raises(FileExistsError, match=f"{folder}.*overwrite=True"):
            model.predict_to_file("images", folder)
    with pytest.raises(ValueError, match="would replace"):
        model.predict_to_file(f"images/a.{suffix}", f"images/a.{suffix}", overwrite=True)
    assert contents() == before
    model.predict_to_file("images", "found", overwrite=True)
    np.testing.assert_array_equal(dm.read_scene(f"found/b.{suffix}")[..., 0], model.predict(f"images/b.{suffix}"))


def test_labels_that_were_trained_on_are_kept_even_if_we_wrote_them():
    dm.write_geotiff("labels.tif", TRUTH, like=CUBE)
    with pytest.raises(FileExistsError):
        quick(epochs=1).fit(CUBE, "labels.tif").predict_to_file(CUBE, "labels.tif")


def test_a_file_is_what_its_name_says():
    model = quick(epochs=1).fit(CUBE, TRUTH)
    model.predict_to_file(CUBE, "map.png")
    with Image.open("map.png") as picture:
        assert picture.format == "PNG" and np.array_equal(picture, model.predict(CUBE))
    for job in (lambda: model.predict_to_file(CUBE, "map.img"), lambda: dm.write_geotiff("a.png", TRUTH, CUBE)):
        with pytest.raises(ValueError, match=r"\.tif"):
            job()


@pytest.mark.parametrize("empty", [np.s_[:0], np.s_[:5, 3:], np.s_[:, :520], np.s_[:]])
def test_no_data_is_not_written_as_background(empty):
    image, mask, _ = drawn(0)
    wide = np.tile(np.float32(image), (1, 9))
    wide[empty] = np.nan
    dm.Segmenter().fit(image, mask).predict_to_file(write("scene.tif", wide), "mask.tif")
    with rasterio.open("mask.tif") as file:
        np.testing.assert_array_equal(file.dataset_mask() == 0, np.isnan(wide))


def test_two_stacks_fill_one_folder():
    images, masks, _ = zip(*map(drawn, range(2)))
    model = dm.Segmenter().fit(images, masks)
    for name in ("a.tif", "b.tif"):
        model.predict_to_file(save(name, images[0], save_all=True, append_images=[Image.fromarray(images[1])]), "found")
    assert sorted(path.name for path in Path("found").iterdir()) == ["a_0.tif", "a_1.tif", "b_0.tif", "b_1.tif"]
