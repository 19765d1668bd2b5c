"""LabelMe, COCO, QuPath and nnU-Net, by their makers' rules."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from drawings import SHAPE, coco, drawn, dump, geojson, labelme, read, save
from PIL import Image, ImageDraw
from scenes import PLACE, write

import deepmorph_nb as dm
from deepmorph_nb.files import burning

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def test_a_labelme_line_is_as_wide_as_pillow_draws_it_and_lies_on_a_larger_shape():
    document, points = labelme([(2, 10, 2, 56, 38)]), [(2, 9), (30, 22), (63, 20)]
    document["shapes"].insert(0, {"label": "crack", "shape_type": "linestrip", "points": points})
    ImageDraw.Draw(expected := Image.new("1", SHAPE[::-1])).line(points, fill=1, width=10)
    found = dm.read_labels(dump("a.json", document), like=drawn(0)[0]) == 1
    assert (found & np.array(expected)).sum() > 0.85 * (found | np.array(expected)).sum()


@pytest.mark.parametrize("first", [0, 1])
def test_a_coco_category_has_one_number_in_all_pictures(first):
    tiles = [drawn(0, (1,)), drawn(1, (3,))]
    document = coco(tiles, first=first)
    document["annotations"][0]["segmentation"] += [[], [1, 1, 2, 2]]
    document["categories"] += [{"id": 0, "name": "all"}] * first
    document["categories"][0]["supercategory"] = "all"
    for index, (image, mask, _) in enumerate(tiles):
        assert np.array_equal(dm.read_labels(dump("a.json", document), like=save(f"{index}.png", image)), mask)


def test_a_coco_box_without_an_outline_is_ignored_and_a_spare_picture_is_refused():
    document = coco(tiles := [drawn(0), drawn(1)])
    document["annotations"].append({"image_id": 10, "category_id": 1, "bbox": [0, 36, 10, 4], "segmentation": []})
    (found,) = read([save("images/0.png", tiles[0][0])], dump("a.json", document))[1]
    assert (found[36:, :10] == -1).all() and np.array_equal(found[:36], tiles[0][1][:36])
    with pytest.raises(ValueError, match="1 more pictures"):
        read("images", "a.json")


def test_a_later_file_cannot_give_a_number_to_another_name():
    image, _, _ = tile = drawn(0)
    model, other = dm.Segmenter().fit(save("0.png", image), dump("a.json", coco([tile]))), coco([tile])
    other["categories"][0]["name"] = "stain"
    with pytest.raises(ValueError, match="stain"):
        model.score("0.png", dump("b.json", other))


def test_qupaths_stars_and_unclassified_objects():
    names = {1: "Tumor", 2: "Region*", 3: "Necrosis*", 4: None}
    boxes = [(1, 4, 4, 10, 10), (2, 2, 2, 30, 30), (3, 20, 20, 24, 24), (4, 12, 12, 14, 14)]
    document = geojson(
        boxes, lambda value: {"objectType": "annotation", "classification": names[value] and {"name": names[value]}}
    )
    data, (found,) = read(drawn(0)[0], dump("a.geojson", document))
    assert data.class_names == ["0", "Tumor"] and [(found == value).sum() for value in (1, 0)] == [36, 28**2 - 56]
    document["features"][0]["geometry"]["plane"] = {"c": -1, "z": 1, "t": 0}
    with pytest.raises(ValueError, match="several planes"):
        read(drawn(0)[0], dump("a.geojson", document))


@pytest.mark.parametrize("version", [1, 2])
def test_nnunets_names_and_its_ignore_label(version):
    (image, mask, _), labels = drawn(0), {"background": 0, "cell": 1, "wall": 2, "ignore": 3}
    Path("labelsTr").mkdir()
    save("images/a_0000.png", image), save("labelsTr/a.png", mask)
    dump("dataset.json", {"labels": labels if version == 2 else {str(n): name for name, n in labels.items()}})
    data, (found,) = read("images", "labelsTr")
    assert data.class_names[1:] == ["cell", "wall"] and np.array_equal(found, np.where(mask == 3, -1, mask.astype(int)))


def test_one_layer_is_projected_once_and_each_tile_burns_only_its_own(monkeypatch):
    geopandas, sizes = pytest.importorskip("geopandas"), []
    for tile in range(5):
        write(
            f"images/{tile}.tif",
            drawn(tile)[0],
            transform=PLACE["transform"] * PLACE["transform"].translation(66 * tile, 0),
        )
    roofs = [shapely.box(500_100 + 660 * tile, 4_999_800, 500_200 + 660 * tile, 4_999_900) for tile in range(5)]
    geopandas.GeoDataFrame({"height": range(5)}, geometry=roofs, crs=PLACE["crs"]).to_crs(4326).to_file("all.geojson")
    monkeypatch.setattr(burning, "_with_specks", lambda geometries: sizes.append(len(geometries)) or geometries)
    burning._index.cache_clear()
    assert [mask.sum() for mask in read("images", "all.geojson", mask_values="objects")[1]] == [100] * 5
    assert sizes == [1] * 5 and burning._index.cache_info().misses == 1
