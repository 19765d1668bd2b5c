"""Every format and open object gives the same values, grid and no-data."""

import gzip
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import scipy.io
import spectral
import torch
import xarray
from PIL import Image
from scenes import CUBE, PLACE, TRUTH, quick, write, write_envi

import deepmorph_nb as dm
from deepmorph_nb.files import gdal
from deepmorph_nb.files.raster import Grid
from deepmorph_nb.files.scenes import open_scene

MAP_INFO = "map info = {UTM, 1, 1, 500000, 5000000, 10, 10, 33, North, WGS-84}"


def assert_is_the_scene(source, cube=CUBE, **options):
    np.testing.assert_array_equal(dm.read_scene(source, **options), cube)
    grid = open_scene(source, **options).grid
    assert grid.transform.almost_equals(PLACE["transform"]) and grid.crs.to_epsg() == 32633


@pytest.mark.parametrize(
    "name, driver, options",
    [
        ("a.jp2", "JP2OpenJPEG", {"reversible": "YES", "quality": 100}),
        ("a.vrt", "VRT", {}),
        ("a.img", "HFA", {}),
        ("a.bil", "EHdr", {}),
        ("a.dat", "ENVI", {}),
        ("a.pix", "PCIDSK", {}),
        ("a.tif", "COG", {"compress": "zstd"}),
    ],
)
def test_gdal_formats(name, driver, options, tmp_path):
    rasterio.shutil.copy(write(tmp_path / "scene.tif", CUBE), tmp_path / name, driver=driver, **options)
    assert_is_the_scene(tmp_path / name)


def test_netcdf_variables(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "scene.tif", CUBE[..., :2]), tmp_path / "a.nc", driver="netCDF")
    with pytest.raises(ValueError, match="several candidates: Band1.*Band2"):
        dm.read_scene(tmp_path / "a.nc")
    assert_is_the_scene(tmp_path / "a.nc", CUBE[..., 1:2], variable="Band2")
    assert_is_the_scene(tmp_path / "a.nc", CUBE[..., :2], variable=["Band1", "Band2"])


@pytest.mark.parametrize("name", ["a", "a.hyspex", "a_v1.2_img.rfl", "A.IMG"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_envi_pairings(name, encoding, tmp_path):
    header = write_envi(tmp_path / name, CUBE, MAP_INFO)
    header.write_text(header.read_text(), encoding=encoding, newline="\r\n")
    header.with_suffix(".png").write_bytes(b"a preview")
    for path in (header, tmp_path / name):
        assert_is_the_scene(path)


@pytest.mark.parametrize("name", ["a.img", "a.img.gz"])
def test_compressed_envi(name, tmp_path):
    header = write_envi(tmp_path / "a.img", CUBE, MAP_INFO, "file compression = 1")
    packed = gzip.compress((tmp_path / "a.img").read_bytes())
    (tmp_path / "a.img").unlink()
    (tmp_path / name).write_bytes(packed)
    for path in (header, tmp_path / name):
        assert_is_the_scene(path)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (0, 2, 1)])
def test_hdf5_cube_in_any_order(order, tmp_path):
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["site/data"], file["site/meta/Wavelength"] = CUBE.transpose(order), np.linspace(400, 800, 5)
        file["site/data"].attrs.update({"Scale_Factor": 1e4, "Data_Ignore_Value": -9999})
    np.testing.assert_array_equal(dm.read_scene(tmp_path / "a.he5"), CUBE, strict=True)
    band = open_scene(tmp_path / "a.he5", "data").bands[1]
    assert (band.wavelength, band.scale, band.nodata) == (500, 1e-4, -9999)


def test_matlab_bands_by_pixels(tmp_path):
    matrices = {"Y": CUBE.reshape(-1, 5, order="F").T, "nRow": 12, "nCol": 18, "M": np.ones((5, 4))}
    scipy.io.savemat(tmp_path / "a.mat", matrices)
    np.testing.assert_array_equal(dm.read_scene(tmp_path / "a.mat"), CUBE)


def test_band_files_at_two_resolutions(tmp_path):
    coarse = write(tmp_path / "B11.tif", CUBE[::2, ::2, 1], transform=PLACE["transform"] @ rasterio.Affine.scale(2))
    expected = np.dstack([CUBE[::2, ::2, 1].repeat(2, 0).repeat(2, 1), CUBE[..., 0]])
    assert_is_the_scene([coarse, write(tmp_path / "B04.tif", CUBE[..., 0])], expected)
    elsewhere = write(tmp_path / "b.tif", CUBE, transform=PLACE["transform"] @ rasterio.Affine.translation(9, 0))
    with pytest.raises(ValueError, match="not bands of one scene"):
        dm.read_scene([tmp_path / "B04.tif", elsewhere])


def test_pictures_as_a_viewer_shows_them(tmp_path):
    rgb = (CUBE[..., :3] // 12).astype(np.uint8)
    turned = Image.fromarray(np.rot90(rgb))
    turned.getexif()[274] = 6
    turned.save(tmp_path / "turned.png", exif=turned.getexif())
    Image.fromarray(rgb).convert("CMYK").save(tmp_path / "print.tif")
    Image.fromarray(rgb).save(tmp_path / "placed.png")
    (tmp_path / "placed.pgw").write_text("10\n0\n0\n-10\n500005\n4999995\n")
    for name in ("turned.png", "print.tif", "placed.png"):
        np.testing.assert_array_equal(dm.read_scene(tmp_path / name)[..., :3], rgb)
    assert open_scene(tmp_path / "placed.png").grid.transform == PLACE["transform"]
    assert_is_the_scene(write(tmp_path / "deep.png", CUBE[..., :3].astype(np.uint16), "PNG"), CUBE[..., :3])


def test_open_objects_give_the_map_of_the_plain_array(tmp_path):
    header, model = write_envi(tmp_path / "a.img", CUBE, "byte order = 0", MAP_INFO), quick().fit(CUBE, TRUTH)
    axes = {"band": range(5), "y": 4_999_995 - 10 * np.arange(12), "x": 500_005 + 10 * np.arange(18)}
    labelled = xarray.DataArray(CUBE.transpose(2, 0, 1), axes, attrs={"crs": "EPSG:32633"})
    lazy, dataset = spectral.open_image(str(header)), rasterio.open(write(tmp_path / "a.tif", CUBE))
    for source in (lazy, lazy.load(), labelled, labelled.to_dataset("band"), dataset):
        assert_is_the_scene(source)
        np.testing.assert_array_equal(model.predict(source), model.predict(CUBE))
    np.testing.assert_array_equal(model.predict(torch.from_numpy(CUBE)), model.predict(CUBE))
    painting = Image.fromarray((CUBE[..., :3] // 12).astype(np.uint8)).quantize()
    np.testing.assert_array_equal(dm.read_scene(painting), np.array(painting.convert("RGB")))


@pytest.mark.parametrize("nodata, stored", [(-3.40282e38, np.finfo(np.float32).min), (-9999.9, -9999.901), (0, 1e-9)])
def test_no_data_is_what_gdal_says(nodata, stored, tmp_path):
    cube = CUBE.astype(np.float32)
    cube[0] = stored
    write_envi(tmp_path / "b.img", cube, f"data ignore value = {nodata}", MAP_INFO)
    for path in (write(tmp_path / "a.tif", cube, nodata=nodata), tmp_path / "b.img"):
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(np.isnan(dm.read_scene(path)).all(2), file.dataset_mask() == 0)


def test_alpha_and_mask_bands_hide_pixels(tmp_path):
    rgb, inside = (CUBE[..., :3] // 12).astype(np.uint8), np.arange(12)[:, None] > np.full(18, 2)
    Image.fromarray(np.dstack([rgb, inside * np.uint8(255)])).save(tmp_path / "alpha.png")
    write(tmp_path / "alpha.tif", np.dstack([rgb, inside * np.uint8(255)]), photometric="RGB", alpha="YES")
    with rasterio.open(write(tmp_path / "mask.tif", rgb), "r+") as file:
        file.write_mask(inside)
    model = quick().fit(tmp_path / "alpha.tif", TRUTH)
    for source in (tmp_path / name for name in ("alpha.png", "alpha.tif", "mask.tif")):
        np.testing.assert_array_equal(model.predict(source) > 0, inside)
        np.testing.assert_array_equal(model.predict(dm.read_scene(source)), model.predict(source))


def test_a_fourth_band_that_is_only_called_alpha_is_kept(tmp_path):
    chip = (CUBE[..., :4] // 12).astype(np.uint8)
    chip[:8, :, 3] = 0  # water
    np.testing.assert_array_equal(dm.read_scene(path := write(tmp_path / "naip.tif", chip)), chip)
    np.testing.assert_array_equal(
        quick().fit(path, TRUTH).predict_proba(path), quick().fit(chip, TRUTH).predict_proba(chip)
    )


def test_no_data_in_only_some_bands(tmp_path):
    for nodata, expected in ((0, 0), (-9999, np.nan)):
        cube = CUBE.copy()
        cube[0], cube[1, :, 2] = nodata, nodata
        found = dm.read_scene(write(tmp_path / f"{nodata}.tif", cube, nodata=nodata))
        assert np.isnan(found[0]).all()
        np.testing.assert_array_equal(found[1, 0], [*CUBE[1, 0, :2], expected, *CUBE[1, 0, 3:]])


@pytest.mark.parametrize("fill", [-9999, 0])
def test_an_undeclared_fill_is_no_data_or_is_asked_about(fill):
    cube = CUBE.copy()
    cube[:2] = fill
    expected = quick(epochs=1, nodata=fill).fit(cube, TRUTH).predict(cube)
    assert not expected[:2].any()
    with pytest.raises(ValueError, match="nodata=0") if fill == 0 else nullcontext():
        np.testing.assert_array_equal(quick(epochs=1).fit(cube, TRUTH).predict(cube), expected)
    with pytest.raises(ValueError, match="nodata=0") if fill == 0 else nullcontext():
        assert not quick(epochs=1).fit(CUBE, TRUTH).predict(cube)[:2].any()


def test_netcdf_without_coordinates_keeps_its_rows(tmp_path):
    xarray.DataArray(CUBE.transpose(2, 0, 1), dims=("band", "y", "x")).to_netcdf(tmp_path / "a.nc", engine="scipy")
    np.testing.assert_array_equal(dm.read_scene(tmp_path / "a.nc"), CUBE)


def test_an_envi_header_leaves_a_file_alone_that_describes_itself(tmp_path):
    write_envi(tmp_path / "a.img", 2 * TRUTH)
    Image.fromarray(TRUTH).save(tmp_path / "a.pgm")
    np.testing.assert_array_equal(dm.read_labels(tmp_path / "a.pgm"), TRUTH)


@pytest.mark.parametrize("layout", [{}, {"tiled": True, "blockxsize": 48, "blockysize": 32}])
def test_large_blocks_are_unpacked_once(layout, tmp_path):
    cube, asked = np.random.default_rng(0).integers(99, size=(70, 100, 2), dtype=np.uint8), []
    with rasterio.open(
        write(tmp_path / "a.tif", cube, blockysize=1) if not layout else write(tmp_path / "a.tif", cube, **layout)
    ) as file:
        heavy = SimpleNamespace(block_shapes=file.block_shapes, shape=file.shape, height=70, width=100, count=2)
    with patch.object(gdal, "CACHED_BYTES", 0):
        cut = gdal._through_blocks(heavy, cube.dtype, lambda window: asked.append(window) or cube[window])
    for window in Grid((70, 100)).windows(23):
        np.testing.assert_array_equal(cut(window), cube[window])
    assert sum(cube[window].size for window in asked) == cube.size


def test_a_sound_file_is_not_called_damaged(tmp_path):
    write(tmp_path / "radar.tif", CUBE.astype(np.complex64))
    (tmp_path / "modis.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(500))
    (tmp_path / "raw.bin").write_bytes(CUBE.tobytes())
    for name, cause in (("radar.tif", "complex"), ("modis.hdf", "HDF4"), ("raw.bin", "ENVI header"), ("", "folder")):
        with pytest.raises(ValueError, match=cause) as error:
            dm.read_scene(tmp_path / name)
        assert "damaged" not in str(error.value).replace(str(tmp_path), "")
    assert not dm.read_scene(write(tmp_path / "sparse.tif", np.zeros((300, 300), np.uint8), sparse_ok=True)).any()
