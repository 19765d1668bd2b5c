"""What a file, or a file beside it, declares is honoured or refused by name."""

import json
from pathlib import Path

import geopandas
import h5py
import numpy as np
import pytest
import rasterio
import shapely
import tifffile
from PIL import Image

import deepmorph_nb as dm
from deepmorph_nb.files.bands import survey_bands
from deepmorph_nb.files.scenes import open_scene

pytestmark = pytest.mark.usefixtures("in_empty_folders")
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 400000, 0, -30, 5600000)}
CUBE = np.arange(5 * 7 * 3, dtype=np.uint8).reshape(5, 7, 3)
STRIPES = np.repeat([[0, 1, 2]], 6, 0).repeat(3, 1).astype(np.uint8)


def band_file(path, values):
    values = np.broadcast_to(np.asarray(values, np.uint16), STRIPES.shape)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", 9, 6, 1, dtype="uint16", **PLACE) as file:
        file.write(values, 1)
    return str(path)


def read_as(training, later):
    """The first pixel of the scene `later`, in the bands and units of a model of `training`."""
    return survey_bands([open_scene(training)], 1, None, False).read(open_scene(later))[:, :][0, 0].tolist()


@pytest.mark.parametrize("how", ["axistags", "labels", "word"])
@pytest.mark.parametrize("axes", ["cxy", "txyzc", "yxc"])
def test_hdf5_axes(how, axes):
    stored = CUBE[..., None, None].transpose(["yxctz".index(axis) for axis in "".join(dict.fromkeys(axes + "tz"))])
    with h5py.File("a.h5", "w") as file:
        data = file.create_dataset("volume/data", data=stored.reshape(stored.shape[: len(axes)]))
        if how == "axistags":
            data.attrs["axistags"] = json.dumps({"axes": [{"key": axis} for axis in axes]})
        elif how == "word":
            data.attrs["axes"] = axes.upper()
        else:
            for dimension, axis in zip(data.dims, axes):
                dimension.label = axis
    np.testing.assert_array_equal(dm.read_scene("a.h5"), CUBE)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_white_is_zero_but_for_imagejs_look_up_table(dtype):
    white = np.iinfo(dtype).max
    mask = (STRIPES == 1).astype(dtype) * white
    tifffile.imwrite("scan.tif", white - mask, photometric="miniswhite")
    tifffile.imwrite("fiji.tif", mask, imagej=True)
    with tifffile.TiffFile("fiji.tif", mode="r+b") as tiff:
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(0)
    for name in ("scan.tif", "fiji.tif"):
        np.testing.assert_array_equal(dm.read_labels(name), mask)
        np.testing.assert_array_equal(dm.read_scene(name)[..., 0], mask)


@pytest.mark.parametrize("pages, compression", [(1, "tiff_lzw"), (1, "raw"), (2, "tiff_lzw")])
@pytest.mark.parametrize("options", [{"imagej": True}, {"photometric": "minisblack"}, {"ome": True}])
def test_pages_cut_from_a_stack_keep_its_description(pages, compression, options):
    stack = np.random.default_rng(0).integers(255, size=(5, 30, 40), dtype=np.uint8)
    tifffile.imwrite("stack.tif", stack, metadata={"axes": "ZYX"}, **options)
    with Image.open("stack.tif") as picture:
        description = picture.tag_v2[270]
    first, *others = map(Image.fromarray, stack[:pages])
    first.save("cut.tif", description=description, compression=compression, save_all=True, append_images=others)
    np.testing.assert_array_equal(dm.read_scene("cut.tif"), stack[:pages].transpose(1, 2, 0))


@pytest.mark.parametrize("dtype, full", [(np.float32, 1), (np.uint8, 255)])
@pytest.mark.parametrize("classes", [2, 4])
def test_probabilities_are_no_alpha(dtype, full, classes):
    shares = np.eye(classes, dtype=dtype)[np.where(STRIPES, classes - 1, 0)] * full
    photometric = "rgb" if classes == 4 else "minisblack"
    tifffile.imwrite("p.tif", shares, photometric=photometric, extrasamples=["unassalpha"], metadata=None)
    np.testing.assert_array_equal(dm.read_scene("p.tif"), shares)


def test_an_attribute_table_goes_by_usage():
    columns = [("Label count", 1), ("From", 3), ("To", 4), ("Typ", 2), ("R", 6), ("G", 7), ("B", 8)]
    fields = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{2 * (usage == 2)}</Type><Usage>{usage}</Usage></FieldDefn>'
        for n, (name, usage) in enumerate(columns)
    )
    row = "".join(f"<F>{cell}</F>" for cell in (36, 1, 2, "wood", 0, 90, 0))
    table = f'<GDALRasterAttributeTable>{fields}<Row index="0">{row}</Row></GDALRasterAttributeTable>'
    Path(band_file("a.tif", STRIPES) + ".aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{table}</PAMRasterBand></PAMDataset>'
    )
    legend = dm.read_labels("a.tif").legend
    assert legend.names == {1: "wood", 2: "wood"} and legend.colours[2] == (0, 90, 0)


def test_envi_names_keep_their_places_and_sides_are_positive():
    STRIPES.tofile("a.img")
    header = "ENVI\nsamples = 9\nlines = {}\nbands = {}\ndata type = 1\ninterleave = bsq\nclass names = {{none, , sea}}"
    Path("a.hdr").write_text(header.format(6, 1))
    assert dm.read_labels("a.hdr").legend.names[2] == "sea"
    Path("a.hdr").write_text(header.format(0, 10**9))
    with pytest.raises(ValueError, match="a.hdr"):
        dm.read_scene("a.hdr")


@pytest.mark.parametrize("declares_size", [True, False])
def test_run_lengths_of_another_size_are_refused(declares_size):
    Image.fromarray(STRIPES).save("a.png")
    entry = {"id": 1, "file_name": "a.png"} | ({"height": 6, "width": 9} if declares_size else {})
    runs = {"image_id": 1, "category_id": 1, "segmentation": {"size": [9, 6], "counts": [9, 9, 36]}}
    document = {"images": [entry], "annotations": [runs], "categories": [{"id": 1, "name": "a"}]}
    Path("a.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="size 9x6"):
        dm.read_labels("a.json", like="a.png")


LISTS = {
    "SegmentationClass/_classes.csv": "\ufeffPixel Value; Class\r\n0; background\r\n1; tin roof\r\n2; pool\r\n",
    "class_names.txt": "_background_\ntin roof\npool\n",
    "labelmap.txt": "# label:color_rgb:parts:actions\ntin roof:0,0,0::\nbackground:9,9,200::\npool:50,50,50::\n",
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_of_classes_names_and_numbers_them(name):
    Path("SegmentationClass").mkdir()
    Path(name).write_text(LISTS[name], encoding="utf-8", newline="")
    colours = np.uint8([(9, 9, 200), (0, 0, 0), (50, 50, 50)])
    Image.fromarray(colours[STRIPES] if name == "labelmap.txt" else STRIPES).save("SegmentationClass/a.png")
    Image.fromarray(100 * STRIPES).save("images/a.png")
    model = dm.Segmenter("unet", augment=False).fit("images", "SegmentationClass")
    assert model.classes_.tolist() == [0, 1, 2] and model.class_names_[1:] == ["tin roof", "pool"]
    np.testing.assert_array_equal(model.prepare("images", "SegmentationClass").samples.masks[0], STRIPES)


def test_vocs_void_is_ignored_in_colour_too():
    Image.fromarray(np.uint8([(0, 0, 0), (128, 0, 0), (224, 224, 192)])[STRIPES]).save("a.png")
    np.testing.assert_array_equal(dm.read_labels("a.png"), STRIPES == 1)


@pytest.mark.parametrize("pattern", ["T31UFS_{}T104019_{}_10m.tif", "{}/{}.tif"])
def test_dates_go_by_their_order_in_time(pattern):
    def files(dates):
        return [
            band_file(pattern.format(date, code), 1000 * rank + number)
            for rank, date in enumerate(dates, 1)
            for number, code in ((4, "B04"), (8, "B08"))
        ]

    training, next_year = files(["20200412", "20200903"]), files(["20210330", "20210821"])
    assert read_as(training, next_year[::-1]) == [1004, 1008, 2004, 2008]


def test_another_sensor_is_refused_and_its_twin_is_not():
    scenes = {
        sensor: [band_file(f"{sensor}_L2SP_198025_20200412_20200822_02_T1_SR_B{n}.TIF", n + STRIPES) for n in (3, 4)]
        for sensor in ("LC08", "LC09", "LE07")
    }
    assert read_as(scenes["LC08"], scenes["LC09"]) == [3, 4]
    model = dm.PixelClassifier("profile_forest", window=3, nodata=np.nan).fit(scenes["LC08"], STRIPES)
    model.save("model")
    with pytest.raises(ValueError, match="sensor of Landsat 4 to 7"):
        dm.load("model").predict(scenes["LE07"])


def test_a_products_metadata_calibrates_its_bands():
    def sentinel(folder, offsets):
        files = [band_file(f"{folder}/GRANULE/a/IMG_DATA/T31UFS_20200412T104019_{code}.tif", 3000) for code in codes]
        listed = "".join(
            f'<RADIO_ADD_OFFSET band_id="{n}">{offset}</RADIO_ADD_OFFSET>' for n, offset in offsets.items()
        )
        divisor = '<QUANTIFICATION_VALUE unit="none">10000</QUANTIFICATION_VALUE>'
        Path(folder, "MTD_MSIL1C.xml").write_text(f"<Product>{divisor}{listed}</Product>")
        return files

    codes = "B02", "B8A", "B11"
    old, new = sentinel("old.SAFE", {}), sentinel("new.SAFE", {1: -1000, 8: -500, 11: -2000})
    assert read_as(old, new) == pytest.approx([0.2, 0.25, 0.1])

    landsat = band_file("LC08_L2SP_198025_20200412_20200822_02_T1_SR_B4.TIF", 10000)
    factors = "REFLECTANCE_MULT_BAND_4 = 2.75e-05\nREFLECTANCE_ADD_BAND_4 = -0.2\nREFLECTANCE_MULT_BAND_4 = 2.0E-05"
    Path(landsat.replace("SR_B4.TIF", "MTL.txt")).write_text(factors)
    assert read_as(landsat, landsat) == pytest.approx([0.075])


def test_an_undefined_system_is_the_scenes():
    square = shapely.box(400000, 5599940, 400060, 5600000)
    frame = geopandas.GeoDataFrame({"class": ["a"]}, geometry=[square], crs='LOCAL_CS["Undefined Cartesian SRS"]')
    assert np.count_nonzero(dm.read_labels(frame, like=band_file("scene.tif", 1))) == 4


def test_a_shape_far_beyond_the_picture_keeps_its_part():
    shape = {"label": "sky", "shape_type": "polygon", "points": [[-1e12, -1e12], [1e12, -1e12], [1e12, 2], [-1e12, 2]]}
    Path("a.json").write_text(json.dumps({"shapes": [shape]}))
    assert dm.read_labels("a.json", like=STRIPES).sum(1).tolist() == [9, 9, 0, 0, 0, 0]


def test_an_unclassified_outline_around_others_frames_them():
    def feature(box, **properties):
        return {"type": "Feature", "geometry": shapely.geometry.mapping(shapely.box(*box)), "properties": properties}

    cell = feature((1, 1, 3, 3), objectType="detection", classification={"name": "Tumor"})
    Path("a.geojson").write_text(json.dumps([feature((0, 0, 5, 6), objectType="annotation"), cell]))
    (mask,) = dm.Segmenter().prepare(STRIPES, "a.geojson").samples.masks
    assert [np.count_nonzero(mask == index) for index in (-1, 0, 1)] == [24, 26, 4]


COUNTS = np.random.default_rng(0).integers(200, 900, (6, 9, 2)).astype(np.uint16)


@pytest.mark.parametrize("training", [COUNTS, COUNTS / 1e4])
@pytest.mark.parametrize("light", [15, 1 / 15])
def test_a_cloud_or_a_dark_lake_is_no_other_scale(training, light):
    later = (training * light).astype(training.dtype)
    assert read_as(training, later) == later[0, 0].tolist()


@pytest.mark.parametrize(
    "training, later",
    [(COUNTS, COUNTS / 1e4), (COUNTS / 1e4, COUNTS), (COUNTS, np.uint8(COUNTS // 8)), (COUNTS / 1e4, COUNTS + 0.5)],
)
def test_another_scale_is_refused(training, later):
    with pytest.raises(ValueError, match="type and scale"):
        read_as(training, later)


def test_a_model_of_sixteen_bits_reads_eight_bits_and_fractions():
    frame = np.where(STRIPES == 1, 40 * 257, 257).astype(np.uint16)
    bands = survey_bands([open_scene(frame)], 1, None, True)
    for copy in (np.uint8(frame // 257), frame / 65535):
        np.testing.assert_allclose(bands.read(open_scene(copy))[:, :][..., 0], frame, rtol=1e-5)


def test_nodata_may_be_text():
    cube = np.where(STRIPES[..., None] == 0, 7, COUNTS)
    model = dm.PixelClassifier("profile_forest", window=3, nodata="7").fit(cube, STRIPES)
    np.testing.assert_array_equal(model.predict(cube) == 0, STRIPES == 0)
    with pytest.raises(ValueError, match="nodata must be"):
        model.set_params(nodata="none").predict(cube)


@pytest.mark.parametrize("x, y", [("400,045.5", "5,599,925"), ("400.045,5", "5.599.925"), ("400 045,5", "5 599 925")])
def test_coordinates_may_group_their_thousands(x, y):
    Path("points.csv").write_text(f"class;x;y\na;{x};{y}")
    assert np.argwhere(dm.read_labels("points.csv", like=band_file("scene.tif", 1))).tolist() == [[2, 1]]
