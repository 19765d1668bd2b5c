"""Labels land on the right pixels, and their legend reaches the written map."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from PIL import Image
from rasterio import warp
from scenes import CUBE, PLACE, TRUTH, quick, write, write_envi

import deepmorph_nb as dm
from deepmorph_nb.datasets.scenes import load_scene

NAMES, COLOURS = ["crop", "forêt", "water"], np.array([[0, 0, 0], [0, 0, 255], [0, 255, 0], [255, 0, 0]], np.uint8)


@pytest.fixture
def scene(tmp_path):
    return write(tmp_path / "scene.tif", CUBE)


def stripes(**columns):
    boxes = [shapely.box(500_000 + 60 * k, 4_999_880, 500_060 + 60 * k, 5_000_000) for k in range(3)]
    return geopandas.GeoDataFrame(columns, geometry=boxes, crs=PLACE["crs"])


def test_a_label_raster_is_placed_by_its_own_grid(scene, tmp_path):
    east = write(tmp_path / "east.tif", TRUTH[:, 4:], transform=PLACE["transform"] @ rasterio.Affine.translation(4, 0))
    np.testing.assert_array_equal(dm.read_labels(east, like=scene), TRUTH * (np.arange(18) >= 4))
    bounds = rasterio.transform.array_bounds(12, 18, PLACE["transform"])
    transform, *size = warp.calculate_default_transform(PLACE["crs"], "EPSG:4326", 90, 60, *bounds)
    degrees, target = np.zeros(size[::-1], np.uint8), {"dst_transform": transform, "dst_crs": "EPSG:4326"}
    warp.reproject(TRUTH, degrees, src_transform=PLACE["transform"], src_crs=PLACE["crs"], **target)
    finer = write(tmp_path / "degrees.tif", degrees, crs="EPSG:4326", transform=transform)
    np.testing.assert_array_equal(dm.read_labels(finer, like=scene), TRUTH)
    np.testing.assert_array_equal(load_scene("own", "", scene, finer).labels, TRUTH)


@pytest.mark.parametrize("crs, west, north", [("EPSG:32633", 600_000, 5_000_000), ("EPSG:4326", -70, -30)])
def test_labels_that_miss_the_scene(crs, west, north, scene, tmp_path):
    far = write(tmp_path / "far.tif", TRUTH, crs=crs, transform=rasterio.Affine(0.01, 0, west, 0, -0.01, north))
    points = geopandas.GeoDataFrame({"class": [1]}, geometry=[shapely.Point(west, north)], crs=crs)
    for labels in (far, points):
        with pytest.raises(ValueError, match="miss(es)? the scene"):
            quick().fit(scene, labels)


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp", None])
@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_polygons(name, crs, scene, tmp_path):
    frame = stripes(plot=[7, 8, 9], landcover=NAMES).to_crs(crs)
    if name:
        frame.to_file(tmp_path / name)
    labels = dm.read_labels(tmp_path / name if name else frame, like=scene)
    np.testing.assert_array_equal(labels, TRUTH)
    assert list(labels.legend.names.values()) == NAMES


@pytest.mark.parametrize(
    "text",
    [
        "x,y,class\n500015,4999975,4\n500175,4999995,0\n",
        "Visits\n\nClass ; Easting ; Northing\n4;500015,5;4999975\n;;\n0;500175;4999995\n",
        "row\tcol\tlabel\n2\t1\t4\n0\t17\t0\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_points(text, encoding, scene, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding=encoding)
    labels = dm.read_labels(tmp_path / "a.csv", like=scene)
    assert (np.argwhere(labels >= 0).tolist(), labels[labels >= 0].tolist()) == ([[0, 17], [2, 1]], [0, 4])


def test_doubtful_features(scene, tmp_path):
    with pytest.raises(ValueError, match="class_column"):
        quick().fit(scene, stripes(a=[1, 2, 3], b=NAMES))
    assert quick(class_column="b", epochs=1).fit(scene, stripes(a=[1, 2, 3], b=NAMES)).class_names_ == NAMES
    with pytest.raises(ValueError, match="no map grid"):
        quick().fit(CUBE, stripes(label=[1, 2, 3]))
    overlapping = stripes(label=[1, 2, 3])
    overlapping.loc[0, "geometry"] = shapely.box(500_000, 4_999_880, 500_070, 5_000_000)
    np.testing.assert_array_equal(dm.read_labels(overlapping, like=scene), TRUTH * (np.arange(18) != 6))
    linked = json.loads(overlapping.to_json()) | {"crs": {"type": "link", "properties": {"href": "a.prj"}}}
    (tmp_path / "a.geojson").write_text(json.dumps(linked))
    with pytest.raises(ValueError, match="EPSG code"):
        quick().fit(scene, tmp_path / "a.geojson")


def test_a_later_file_that_lacks_a_class_is_matched_by_colour_or_name(scene, tmp_path):
    Image.fromarray(COLOURS[TRUTH]).save(tmp_path / "all.png")
    later = Image.fromarray(COLOURS[TRUTH * (TRUTH > 1)])
    painted, named = quick().fit(scene, tmp_path / "all.png"), quick().fit(scene, stripes(label=NAMES))
    right = np.mean(painted.predict(scene)[TRUTH > 1] == TRUTH[TRUTH > 1])
    assert painted.score(scene, later) == named.score(scene, stripes(label=NAMES)[1:]) == right > 0.9


@pytest.mark.parametrize("way", ["file", "read first", "argument", "masked"])
def test_zero_is_a_class_where_another_value_is_unlabelled(way, tmp_path):
    cube, stored = np.where(np.arange(12)[:, None, None] > 0, CUBE, np.nan), np.where(np.eye(12, 18), 255, TRUTH - 1)
    scene, path = write(tmp_path / "scene.tif", cube), write(tmp_path / "a.tif", stored.astype(np.uint8), nodata=255)
    ways = {"file": path, "read first": dm.read_labels(path), "masked": np.ma.masked_equal(stored, 255)}
    model = quick(unlabelled=255 if way == "argument" else None).fit(scene, labels := ways.get(way, stored))
    assert model.classes_.tolist() == [0, 1, 2] and model.score(scene, labels) > 0.9
    dm.write_geotiff(tmp_path / "map.tif", predicted := model.predict(scene), like=scene)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.nodata == 255 and (predicted[0] == 255).all()
        np.testing.assert_array_equal(file.read(1), predicted)


def test_a_likely_ignore_value_is_asked_about(scene, tmp_path):
    labels = np.where(TRUTH == 3, 255, TRUTH)
    for source in (labels, write(tmp_path / "a.tif", labels, nodata=0), stripes(label=[1, 2, 255])):
        with pytest.raises(ValueError, match="unlabelled=255"):
            quick(epochs=1).fit(scene, source)
    zero_based = write(tmp_path / "b.tif", np.where(TRUTH == 3, 255, TRUTH - 1))
    assert load_scene("own", "", scene, zero_based, unlabelled=255).classes == ["0", "1"]
    assert quick(epochs=1, unlabelled=0).fit(CUBE, labels).classes_.tolist() == [1, 2, 255]
    with pytest.raises(ValueError, match=r"classes \[255\], but the model knows only"):
        quick(epochs=1).fit(CUBE, TRUTH).score(CUBE, labels)


@pytest.mark.parametrize("source", ["envi", "geotiff", "polygons"])
@pytest.mark.parametrize("streamed", [False, True])
def test_names_and_colours_reach_the_written_map(source, streamed, scene, tmp_path):
    lookup = ", ".join(map(str, COLOURS.ravel()))
    legend = "classes = 4", f"class names = {{Unclassified, {', '.join(NAMES)}}}", f"class lookup = {{{lookup}}}"
    labels = write_envi(tmp_path / "a.dat", TRUTH, *legend)
    if source == "geotiff":
        rasterio.shutil.copy(tmp_path / "a.dat", labels := tmp_path / "b.tif", driver="GTiff")
    if source == "polygons":
        labels = stripes(class_id=[1, 2, 3], name=NAMES, colour=["#0000ff", "#00ff00", "#FF0000"])
    quick(epochs=1).fit(scene, labels).save(tmp_path / "model")
    model, path = dm.load(tmp_path / "model"), tmp_path / "map.tif"
    model.predict_to_file(scene, path) if streamed else dm.write_geotiff(path, model.predict(scene), like=scene)
    with rasterio.open(path) as file:
        assert (file.crs, file.transform) == (PLACE["crs"], PLACE["transform"])
        assert [file.colormap(1)[value][:3] for value in (1, 2, 3)] == [tuple(colour) for colour in COLOURS[1:]]
        assert [file.tags(1)[f"CLASS_{value}"] for value in (1, 2, 3)] == model.class_names_ == NAMES
    assert "<Category>forêt" in (tmp_path / "map.tif.aux.xml").read_text(encoding="utf-8")


def test_a_smeared_painting_keeps_its_colours(tmp_path):
    Image.fromarray(COLOURS[TRUTH]).rotate(20, Image.Resampling.BICUBIC).save(tmp_path / "soft.png")
    assert list(dm.read_labels(tmp_path / "soft.png").legend.colours.values()) == list(map(tuple, COLOURS[1:]))


def test_what_may_be_no_class_is_asked_about(scene, tmp_path):
    indexed = Image.fromarray(TRUTH - 1)
    indexed.putpalette(COLOURS[1:].tobytes())
    on_white = np.where((np.arange(12) < 3)[:, None, None], COLOURS[TRUTH], 255).astype(np.uint8)
    unused = write(tmp_path / "a.tif", TRUTH * (np.arange(12) < 3)[:, None], nodata=255)
    for labels, answer, classes in ((indexed, -1, [0, 1, 2]), (on_white, 255, [1, 2, 3]), (unused, 0, [1, 2, 3])):
        with pytest.raises(ValueError, match=f"unlabelled={answer}"):
            quick().fit(scene, labels)
        assert quick(epochs=1, unlabelled=answer).fit(scene, labels).classes_.tolist() == classes


def test_a_column_that_may_be_no_class_is_asked_about(scene):
    for column in ("id", "year_built"):
        with pytest.raises(ValueError, match="class_column"):
            dm.read_labels(stripes(**{column: [1, 2, 3]}), like=scene)
    np.testing.assert_array_equal(dm.read_labels(stripes(fid=[7, 8, 9]), like=scene), np.ones_like(TRUTH))
    np.testing.assert_array_equal(dm.read_labels(stripes(label=[1, None, 3]), like=scene), TRUTH * (TRUTH != 2))


def test_a_shape_inside_another_lies_on_top_and_a_covered_class_is_refused(scene):
    frame = stripes(label=NAMES)
    frame.loc[1, "geometry"] = shapely.box(500_010, 4_999_970, 500_030, 4_999_990)
    assert np.argwhere(dm.read_labels(frame, like=scene) == 2).tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    frame.loc[1, "geometry"] = frame.geometry[0]
    with pytest.raises(ValueError, match="two or more|get no pixel"):
        quick().fit(scene, frame)


def test_geojson_in_any_authoritys_system_and_a_wrong_declaration(tmp_path):
    scene, frame = write(tmp_path / "a.tif", CUBE, crs="ESRI:102003"), stripes(label=NAMES, object_type="area")
    frame.set_crs("ESRI:102003", allow_override=True).to_file(tmp_path / "a.geojson")
    np.testing.assert_array_equal(dm.read_labels(tmp_path / "a.geojson", like=scene), TRUTH)
    with pytest.raises(ValueError, match="misses the scene"):
        dm.read_labels(frame.set_crs(4326, allow_override=True), like=scene)


def test_several_scenes(scene, tmp_path):
    bands = [write(tmp_path / f"B0{band}.tif", CUBE[..., band]) for band in range(5)]
    model = quick().fit([scene, bands], [stripes(label=NAMES)[:2], stripes(label=NAMES)[1:]])
    assert model.class_names_ == NAMES and model.score([scene, CUBE], [TRUTH, TRUTH]) > 0.9
    with pytest.raises(ValueError, match="2 scenes but 3"):
        model.fit([scene, scene], [TRUTH] * 3)


@pytest.mark.parametrize("coordinates", [["N/A", 5e6], [float("nan"), 5e6], [5e5], None, "55"])
def test_a_broken_geometry_is_named(coordinates, scene, tmp_path):
    feature = {"type": "Feature", "properties": {"class": 1}, "geometry": {"type": "Point", "coordinates": coordinates}}
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    with pytest.raises(ValueError, match="Feature 1 of .* is no valid point"):
        dm.read_labels(tmp_path / "a.geojson", like=scene)


def test_excels_encoding_and_a_class_off_the_scene(scene, tmp_path):
    (tmp_path / "a.csv").write_text("row,col,class\n0,0,forêt\n1,1,forêt\n0,9,crop\n99,0,sea\n", encoding="cp1252")
    assert quick(epochs=1).fit(scene, tmp_path / "a.csv").class_names_ == ["crop", "forêt"]
