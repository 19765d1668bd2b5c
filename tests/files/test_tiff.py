"""TIFFs as tifffile, ImageJ, OME and Pillow write them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawings import drawn, read, save
from PIL import Image

import deepmorph_nb as dm

pytestmark = pytest.mark.usefixtures("in_empty_folders")
FILM = np.random.default_rng(0).integers(1, 200, (4, 2, 20, 30), np.uint8)
GREEN = np.uint16([[0], [257], [0]]) * np.arange(256, dtype=np.uint16)


def written(array, name="a.tif", axes=None, **options):
    tifffile.imwrite(name, array, metadata={"axes": axes} if axes else {}, **options)
    return name


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("bands", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_array_comes_back_as_it_was_saved(bands, first, compression):
    cube = FILM.reshape(8, 20, 30)[:bands].transpose(1, 2, 0) * np.uint16(9)
    cube[:15, :, -1] = 0
    path = written(cube.transpose(2, 0, 1) if first else cube, compression=compression)
    np.testing.assert_array_equal(dm.read_scene(path), cube, strict=True)


@pytest.mark.parametrize(
    "axes, options",
    [
        ("TCYX", {"imagej": True}),
        ("ZCYX", {"imagej": True, "truncate": True}),
        ("CZYX", {"ome": True, "compression": "zlib", "photometric": "minisblack"}),
        ("ZCYX", {"ome": True, "photometric": "palette", "colormap": GREEN}),
        ("TYXC", {}),
    ],
)
def test_frames_are_images_and_channels_are_bands(axes, options):
    order = [{"C": 1, "Y": 2, "X": 3}.get(axis, 0) for axis in axes]
    film, masks = written(FILM.transpose(order), "film.tif", axes, **options), np.uint8(FILM[:, 0] > 150)
    stack = written(masks, "masks.tif", "ZYX", imagej=True)
    data, found = read(film, stack)
    assert np.array_equal(data.samples.images, FILM) and np.array_equal(found, masks)
    model = dm.Segmenter().fit(film, stack)
    np.testing.assert_array_equal(model.predict_proba(film), model.predict_proba(list(FILM.transpose(0, 2, 3, 1))))


def test_ome_channels_are_matched_by_name():
    def field(name, order):
        names = [("DAPI", "Actin")[index] for index in order]
        tifffile.imwrite(name, FILM[0, order], ome=True, metadata={"axes": "CYX", "Channel": {"Name": names}})
        return name

    model = dm.Segmenter().fit(field("a.ome.tif", [0, 1]), FILM[0, 0] > 150)
    np.testing.assert_array_equal(model.predict_proba(field("b.ome.tif", [1, 0])), model.predict_proba("a.ome.tif"))


def test_a_look_up_table_and_white_is_zero_leave_the_numbers_alone():
    mask = FILM[0, 0] > 150
    for values, options in (
        (mask, {}),
        (255 * np.uint8(mask), {"imagej": True, "photometric": "miniswhite"}),
        (FILM[0, 0], {"imagej": True, "colormap": GREEN}),
    ):
        np.testing.assert_array_equal(dm.read_scene(written(values, **options))[..., 0], values, strict=True)
        np.testing.assert_array_equal(dm.read_labels("a.tif"), values)


def pages(name, images, **options):
    return save(name, images[0], save_all=True, append_images=list(map(Image.fromarray, images[1:])), **options)


def test_pages_of_several_sizes_keep_their_order_and_a_thumbnail_is_none():
    image, mask, _ = drawn(0)
    model, images = dm.Segmenter().fit(image, mask), [image, image[:30], image + 9, image[:, :40]]
    found = model.predict_proba(pages("a.tif", images, compression="tiff_lzw"))
    assert len(found) == 4 and all(map(np.array_equal, found, model.predict_proba(images)))
    with pytest.raises(ValueError, match="pages of the sizes"):
        dm.read_scene("a.tif")
    with tifffile.TiffWriter("b.tif") as file:
        file.write(image, metadata=None), file.write(image[:7, :9], subfiletype=1, metadata=None)
    np.testing.assert_array_equal(dm.read_scene("b.tif")[..., 0], image)


def test_three_pages_are_bands_only_to_a_model_that_has_seen_such():
    planes, mask = list(FILM[:3, 0]), FILM[0, 0] > 150
    assert dm.Segmenter().fit(pages("a.tif", planes), mask).predict("a.tif").shape == mask.shape
    assert len(dm.Segmenter().fit(planes[0], mask).predict("a.tif")) == 3
    with pytest.raises(ValueError, match="a.tif has three grey pages"):
        dm.Segmenter().fit(np.dstack(planes), mask).predict("a.tif")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_three_slices_that_tifffile_calls_colours_are_asked_about():
    with pytest.raises(ValueError, match="ZYX"):
        read(written(FILM[:3, 0]), written(np.uint8(FILM[:3, 0] > 150), "masks.tif"))


def test_a_stack_that_was_cut_short_is_refused():
    data = Path(pages("a.tif", list(FILM[:, 0]))).read_bytes()
    Path("a.tif").write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match="truncated"):
        dm.read_scene("a.tif")


@pytest.mark.parametrize("code", range(1, 9))
def test_the_orientation_tag(code):
    exif = Image.Exif()
    exif[0x0112] = code
    tagged = dm.read_scene(save("a.png", FILM[0, 0], exif=exif))
    np.testing.assert_array_equal(dm.read_scene(save("a.tif", FILM[0, 0], exif=exif)), tagged)
