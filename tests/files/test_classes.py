"""Masks as annotation tools save them. Most tests stop where training would begin, and compare what was read."""

import codecs
import gzip
import json
import logging
import struct
import zlib
from contextlib import nullcontext
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
from drawings import COLOURS, NAMES, SHAPE, VOID, coco, drawn, dump, geojson, labelme, read, save
from PIL import Image
from scipy import ndimage

import deepmorph_nb as dm

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def shuffled(path, mask, rng, colours=COLOURS):
    order = rng.permutation(len(colours))
    save(path, np.uint8(np.argsort(order)[mask]), colours[order])


FORMS = {
    "numbers": lambda stem, mask, *_: save(f"{stem}.png", mask),
    "16 bits": lambda stem, mask, *_: save(f"{stem}.png", np.uint16(mask)),
    "floats": lambda stem, mask, *_: save(f"{stem}.tif", np.float32(mask)),
    "colours": lambda stem, mask, *_: save(f"{stem}.bmp", COLOURS[mask]),
    "palette": lambda stem, mask, *_: save(f"{stem}.png", mask, COLOURS),
    "shuffled palette": lambda stem, mask, _, rng: shuffled(f"{stem}.png", mask, rng),
    "gif": lambda stem, mask, *_: save(f"{stem}.gif", COLOURS[mask]),
    "shuffled gif": lambda stem, mask, _, rng: shuffled(f"{stem}.gif", mask, rng),
    "layer": lambda stem, mask, *_: save(f"{stem}.png", np.dstack([COLOURS[mask], np.uint8(255 * (mask > 0))])),
    "one-hot": lambda stem, mask, *_: np.save(stem, np.eye(4, dtype=np.float32)[mask]),
    "one-hot without background": lambda stem, mask, *_: np.save(stem, np.eye(4, dtype=bool)[mask][..., 1:]),
    "labelme": lambda stem, _, boxes, __: dump(f"{stem}.json", labelme(boxes)),
    "labelme rectangles": lambda stem, _, boxes, __: dump(f"{stem}.json", labelme(boxes, "rectangle")),
    "labelme masks": lambda stem, _, boxes, __: dump(f"{stem}.json", labelme(boxes, "mask")),
    "qupath": lambda stem, _, boxes, __: dump(f"{stem}.geojson", geojson(boxes)),
    "qupath list": lambda stem, _, boxes, __: dump(f"{stem}.geojson", geojson(boxes)["features"]),
    "geojson": lambda stem, _, boxes, __: dump(f"{stem}.geojson", geojson(boxes, lambda value: {"class": value})),
}


def tiles_of(seed=0):
    """Saves four images. Some lack a class, and one has none."""
    tiles = [drawn([seed, n], classes) for n, classes in enumerate([(1, 2, 3), (2, 3), (), (1, 3)])]
    for index, (image, *_) in enumerate(tiles):
        save(f"images/{index}.png", image)
    return tiles, [mask for _, mask, _ in tiles]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_classes(form, seed):
    (tiles, expected), rng = tiles_of(seed), np.random.default_rng(seed)
    for index, (_, mask, boxes) in enumerate(tiles):
        FORMS[form](f"masks/{index}", mask, boxes, rng)
    data, masks = read()
    np.testing.assert_array_equal(masks, expected)
    assert data.class_names[1:] == NAMES[1:] or not form.startswith(("labelme", "qupath"))


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("as_runs", [False, True])
def test_coco(as_runs, first):
    tiles, expected = tiles_of()
    dump("images/_annotations.coco.json", coco(tiles, as_runs, first))
    for source in ("images/_annotations.coco.json", "images"):
        data, masks = read("images", source)
        assert np.array_equal(masks, expected) and data.class_names[1:] == NAMES[1:]
    assert np.array_equal(read(["images/3.png", "images/1.png"], "images/_annotations.coco.json")[1], expected[:0:-2])
    save("images/new.png", tiles[0][0])
    with pytest.raises(ValueError, match=r"coco.json does not list .*new.png"):
        read("images", "images/_annotations.coco.json")


def test_a_folder_of_coco_files():
    tiles, expected = tiles_of()
    for index, tile in enumerate(tiles):
        document = coco([tile], first=1 + index)
        document["images"][0]["file_name"] = f"{index}.png"
        dump(f"masks/{index}.json", document)
    assert np.array_equal(read()[1], expected)


@pytest.mark.parametrize("document", [labelme, geojson, lambda boxes: coco([(None, None, boxes)])])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_all_readers_take_annotations_as_windows_saves_them(document, encoding):
    image, mask, boxes = drawn(0)
    text = json.dumps(document(boxes), indent="\t").replace("crack", "bäche").replace("\n", "\r\n")
    Path("0.json").write_bytes(codecs.encode(text, encoding))
    labels = dm.read_labels("0.json", like=save("0.png", image))
    assert np.array_equal(labels, mask) and read("0.png", "0.json")[0].class_names[1] == "bäche"
    assert dm.PixelClassifier("profile_forest").fit("0.png", "0.json").class_names_ == ["bäche", "pore", "rust"]


def test_slips_of_the_hand_and_of_the_spreadsheet():
    image, mask, boxes = tile = drawn(0)
    Path("1.json").write_text(json.dumps(labelme(boxes)).replace("rust", "Rust"))
    data, masks = read([image] * 3, [dump("0.json", labelme(boxes)), "1.json", "0.json"])
    assert data.class_names[1:] == NAMES[1:] and np.array_equal(masks, [mask] * 3)
    Path("twins.csv").write_text("row,col,class\n0,0,WATER\n1,1,water.\n2,2,water\n")
    assert dm.read_labels("twins.csv", like=image).legend.names == {1: "water"}
    Path("coco.json").write_text(json.dumps(coco([tile])).replace("rust", ""))
    assert np.array_equal(read(image, "coco.json")[1][0], mask)
    Path("points.csv").write_text("row;col;class\n# checked\n3;4;a\n#VALUE!;5;b\n")
    with pytest.raises(ValueError, match="Line 4"):
        read(image, "points.csv")


def test_a_drawn_class_0_is_not_the_background():
    image, mask, boxes = drawn(0)
    data, (found,) = read(image, dump("0.geojson", geojson(boxes, lambda value: {"class": value - 1})))
    assert np.array_equal(found, mask) and data.class_names[1:] == ["0", "1", "2"]


def test_the_smaller_shape_lies_on_top_and_a_named_one_is_ignored():
    document = labelme([(2, 10, 10, 14, 14), (1, 5, 5, 30, 30), (3, 40, 0, 50, 10)])
    _, (found,) = read(drawn(0)[0], dump("0.json", document), unlabelled="rust")
    assert [(found == value).sum() for value in (2, 1, -1)] == [16, 25**2 - 16, 100]


@pytest.mark.parametrize("suffix", ["png", "gif"])
def test_an_ignore_colour_is_found_at_any_index(suffix):
    rng, expected = np.random.default_rng(1), []
    for index, (_, mask, _) in enumerate(tiles_of()[0]):
        mask[0] = 4
        shuffled(f"masks/{index}.{suffix}", mask, rng, np.uint8([*COLOURS, VOID]))
        expected.append(np.where(mask == 4, -1, mask.astype(int)))
    assert np.array_equal(read(unlabelled=VOID)[1], expected)


def test_a_mask_in_the_alpha_channel():
    image, mask, _ = drawn(0)
    for colour in (0, 255):
        layer = np.dstack([np.full((*SHAPE, 3), colour, np.uint8), np.uint8(255 * (mask > 0))])
        assert np.array_equal(read(image, save("0.png", layer))[1][0], 255 * (mask > 0))


def test_a_cut_out_photograph_and_class_numbers_in_alpha():
    image, mask, _ = drawn(0)
    cut_out = np.dstack([image, image // 2, ~image, np.uint8(255 * (mask > 0))])
    assert np.array_equal(read(image, save("0.png", cut_out))[1][0], 255 * (mask > 0))
    assert np.array_equal(read(image, save("1.png", np.dstack([0 * mask] * 3 + [mask])))[1][0], mask)


def test_a_one_hot_tile_without_background_follows_the_others():
    image, mask, _ = drawn(0)
    masks = [mask, np.ones_like(mask), np.zeros_like(mask)]
    assert np.array_equal(read([image] * 3, [np.eye(6)[each][..., 1:] for each in masks])[1], masks)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("mark", [1, 255])
def test_a_fourth_plane_is_not_alpha(mark):
    image, mask, _ = drawn(0)
    with rasterio.open("0.tif", "w", "GTiff", *SHAPE[::-1], 4, dtype="uint8") as file:
        file.write(mark * np.eye(4, dtype=np.uint8)[mask].transpose(2, 0, 1))
    assert np.array_equal(read(image, "0.tif")[1][0], mask)


def brushed(mask):
    row, column = np.argwhere(mask)[0]
    mask[row, column : column + 3] = 64, 128, 191
    return mask


def as_jpeg(mask):
    return np.array(Image.open(save("soft.jpg", mask, quality=80)))


@pytest.mark.parametrize("spoil", [brushed, as_jpeg, lambda mask: ndimage.gaussian_filter(mask, 0.6)])
def test_stray_greys_are_no_classes(spoil):
    images, masks, _ = zip(*(drawn(seed, (2,)) for seed in range(3)))
    soft = [spoil(np.uint8(255 * (mask > 0))) for mask in masks]
    data, found = read(images, soft)
    assert np.array_equal(found, 255 * (np.array(soft) > 127)) and "stray" in data.summary
    assert len(read(images, soft, mask_values="classes")[0].classes) == len(np.unique(soft))


def test_strays_at_16_bits_and_among_a_scenes_labels():
    image, mask, _ = drawn(0, (2,))
    soft = brushed(np.uint8(255 * (mask > 0)))
    assert np.array_equal(read(image, np.uint16(soft) * 257)[1][0], 65535 * (soft > 127))
    painted = np.where(soft, soft, 0) | np.uint8(100 * (np.arange(66) < 9))
    with pytest.raises(ValueError, match="mask_values='classes'"):
        dm.PixelClassifier("profile_forest").fit(image, painted)


def test_solid_greys_are_classes_and_a_rim_is_asked_about():
    image, mask, _ = drawn(0)
    assert read(image, mask * 85)[0].classes.tolist() == [0, 85, 170, 255]
    rimmed = np.uint8(128 * ndimage.binary_dilation(mask > 0) + 127 * (mask > 0))
    with pytest.raises(ValueError, match=r"rim.png .*\[128\].*mask_values="):
        read(image, save("rim.png", rimmed))


def cells(count):
    mask = np.zeros((14, 11), np.uint16)
    mask[::2, ::2].flat[:count] = np.arange(count) + 1
    mask = np.kron(mask, np.ones((5, 6), np.uint16))
    return np.uint8(40 + 100 * (mask > 0)), mask


def test_object_numbers_are_one_class():
    model = dm.Segmenter().fit(*zip(*map(cells, (12, 9, 40))))
    assert model.classes_.tolist() == [0, 1]
    assert model.score(*cells(24)) == model.score(cells(24)[0], np.uint8(cells(24)[1] > 0))
    image, few = cells(4)
    with pytest.raises(ValueError, match=r"few.png holds \[0, 1, 2, 3, 4\].*mask_values='objects'"):
        read(image, save("few.png", few))
    assert np.array_equal(read(image, few, mask_values="objects")[1][0], few > 0)
    assert np.array_equal(read(image, few, mask_values="classes")[1][0], few)


@pytest.mark.parametrize(
    "image_name, mask_name",
    [
        ("images/a{}.png", "images/a{}_masks.png"),
        ("images/c_00{}_0000.png", "masks/c_00{}.png"),
        ("images/{}.png", "images/{}.json"),
    ],
)
def test_folders_are_paired_by_name(image_name, mask_name):
    tiles = [drawn(seed) for seed in range(3)]
    for index, (image, mask, boxes) in enumerate(tiles):
        save(image_name.format(index), image)
        dump(path, labelme(boxes)) if (path := mask_name.format(index)).endswith("json") else save(path, mask)
    expected = [mask for _, mask, _ in tiles]
    assert np.array_equal(read("images", Path(mask_name).parent)[1], expected)
    table = pd.DataFrame([(image_name.format(n), mask_name.format(n)) for n in range(3)], index=[7, 2, 5])
    assert np.array_equal(read(table[0], table[1])[1], expected)
    table.loc[2, 1] = None
    with pytest.raises(ValueError, match="Entry 1 of 3"):
        read(table[0], table[1])


def test_the_channels_of_an_nnunet_case_are_one_image():
    for case, (image, mask, _) in enumerate(map(drawn, range(2))):
        save(f"masks/case_{case}.png", mask)
        for channel in range(2):
            save(f"images/case_{case}_000{channel}.png", image >> channel)
    model = dm.Segmenter().fit("images", "masks")
    assert [found.shape for found in model.predict("images")] == [SHAPE] * 2


@pytest.mark.parametrize("estimator", [dm.Segmenter, dm.PixelClassifier])
@pytest.mark.parametrize("spoil", [lambda mask: mask[1:], lambda mask: np.float32(mask * 2.37)])
def test_an_error_about_a_pair_names_both_files(estimator, spoil):
    image, mask, _ = drawn(0)
    with pytest.raises(ValueError, match=r"(?s)(?=.*photo.png)(?=.*drawn.tif)"):
        estimator().fit([save("photo.png", image)], [save("drawn.tif", spoil(mask))])


ENVI = "ENVI\nsamples = 4\nlines = 4\nbands = 1\ndata type = 1\ninterleave = bsq\nbyte order = 0\n"


def test_an_envi_header_leaves_another_headers_data_alone():
    Path("a.hdr").write_text(ENVI)
    Path("a.img.hdr").write_text(ENVI.replace("samples = 4\nlines = 4", "samples = 2\nlines = 8"))
    Path("a.img").write_bytes(bytes(16))
    with pytest.raises((ValueError, OSError), match="header of its own"):
        dm.read_scene("a.hdr")
    assert dm.read_scene("a.img").shape == (8, 2, 1)


def test_pages_stacks_and_tensors():
    images, masks, _ = map(list, zip(*map(drawn, range(5))))
    for name, pages in (("images.tif", images), ("masks.tif", masks)):
        save(name, pages[0], save_all=True, append_images=list(map(Image.fromarray, pages[1:])))
    tensors = [torch.from_numpy(np.array(each))[:, None] for each in (images, masks)]
    for given in (("images.tif", "masks.tif"), (np.array(images), np.array(masks)), tensors, map(list, tensors)):
        assert np.array_equal(read(*given)[1], masks)
    model = dm.Segmenter().fit(images, masks)
    expected = model.predict_proba(images)
    for given in ("images.tif", np.array(images), tensors[0]):
        assert np.array_equal(model.predict_proba(given), expected)
    assert np.array_equal(model.predict_proba(np.array(images[:3])), expected[:3])
    assert np.array_equal(model.predict_proba(tensors[0][0].expand(3, -1, -1)), expected[0])


def test_a_dark_16_bit_frame_keeps_its_scale():
    image, mask, _ = drawn(0)
    dark, bright = np.uint16(image), np.uint16(image) * 200
    data, _ = read([dark, dark, bright], [mask] * 3)
    assert [each.max() for each in data.samples.images] == [dark.max(), dark.max(), bright.max()]
    model = dm.Segmenter().fit([image], [mask])
    assert np.allclose(model.predict_proba(dark * 257), model.predict_proba(image), atol=1e-5)
    with pytest.raises(ValueError, match="uint16.*type and scale"):
        model.predict(dark)


@pytest.mark.parametrize("code", range(2, 9))
@pytest.mark.parametrize("drawn_on", ["stored", "shown", "tagged"])
def test_an_exif_turn_keeps_a_photograph_on_its_mask(code, drawn_on):
    image, mask, _ = drawn(0)
    exif = Image.Exif()
    exif[0x0112] = code
    shown = dm.read_scene(save("tagged.png", mask, exif=exif))[..., 0]
    given = {"stored": save("stored.png", mask), "shown": save("shown.png", shown), "tagged": "tagged.png"}[drawn_on]
    is_doubtful = drawn_on == "stored" and code < 5  # the sizes cannot tell
    with pytest.raises(ValueError, match="EXIF turn") if is_doubtful else nullcontext():
        assert np.array_equal(read(save("photo.jpg", image, exif=exif), given, mask_values="classes")[1][0], shown)


def huge_png(path):
    data = bytearray(Path(save(path, np.zeros((2, 2), np.uint8))).read_bytes())
    data[16:24] = struct.pack(">II", 900_000, 900_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path(path).write_bytes(data)
    return path


def test_huge_claims_are_refused_before_anything_is_allocated():
    image, mask, _ = drawn(0)
    band = '<VRTRasterBand dataType="Byte" band="1"/>'
    Path("huge.vrt").write_text(f'<VRTDataset rasterXSize="900000" rasterYSize="900000">{band}</VRTDataset>')
    models = dm.Segmenter().fit(image, mask), dm.PixelClassifier("profile_forest").fit(image, mask)
    for huge in ("huge.vrt", huge_png("huge.png")):
        jobs = [(model.predict, huge) for model in models] + [(model.predict_proba, huge) for model in models]
        jobs += [(read, huge, huge), (read, image, huge), (models[0].score, image, huge), (models[1].fit, image, huge)]
        for job, *arguments in [*jobs, (dm.read_labels, huge), (dm.ImageClassifier().fit, [huge] * 2, [0, 1])]:
            with pytest.raises((ValueError, OSError), match=huge):
                job(*arguments)


def test_bombs_are_refused():
    Path("a.hdr").write_text(ENVI + "file compression = 1\n")
    Path("a.img").write_bytes(gzip.compress(bytes(10**6)))
    with pytest.raises((ValueError, OSError), match="unpacks to more"):
        dm.read_scene("a.hdr")
    Path("deep.json").write_text('{"shapes":' * 10**5)
    with pytest.raises(ValueError, match="deep.json is nested too deeply"):
        read(drawn(0)[0], "deep.json")
    document = coco([tile := drawn(0)], as_runs=True)
    document["annotations"][0]["segmentation"] = {"size": [10**6, 10**6], "counts": [0, 10**12]}
    with pytest.raises(ValueError, match="do not fill"):
        read(save("0.png", tile[0]), dump("runs.json", document))


def test_a_control_character_leaves_the_maps_sidecar_whole():
    image, mask, _ = drawn(0)
    dm.PixelClassifier("profile_forest").fit(
        image, mask, class_names={1: "a\x0bb", 2: "c\x00", 3: "<d>"}
    ).predict_to_file(image, "map.tif")
    assert [each.text for each in ElementTree.parse("map.tif.aux.xml").iter("Category")][1:] == ["a b", "c ", "<d>"]
    assert dm.read_labels("map.tif").shape == SHAPE


def test_fit_logs_what_it_understood_and_what_it_chose(caplog):
    boxes = [(1, 0, 0, 33, 20), (3, 0, 20, 66, 40)]
    with caplog.at_level(logging.INFO, "deepmorph_nb"):
        dm.Segmenter(unlabelled="rust").fit(drawn(0)[0], dump("0.json", labelme(boxes)))
    assert len(caplog.messages) == 2 and caplog.messages[1].startswith("The network sees ")
    assert caplog.messages[0] == (
        "Segmenter: 1 pair. 2 classes: 0: 50.0%, 1 crack: 50.0%. "
        "Ignored: 50.0% of the pixels (unlabelled='rust' or no data)."
    )


def test_a_saved_model_scores_masks_in_any_form(shorten):
    shorten(steps=40)
    tiles, masks = tiles_of()
    dm.Segmenter().fit("images", dump("coco.json", coco(tiles))).save("model.safetensors")
    model = dm.load("model.safetensors")
    for index, (_, _, boxes) in enumerate(tiles):
        dump(f"masks/{index}.json", labelme(boxes))
    images = [image for image, *_ in tiles]
    assert model.score("images", "masks") == model.score("images", "coco.json") == model.score(images, masks) > 0
