"""Files as people have them."""

import io
import struct

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import spectral.io.envi
import tifffile
from PIL import Image

import deepmorph_nb as dm

CUBE = np.random.default_rng(0).integers(-500, 3000, (16, 17, 5), dtype=np.int16)
LABELS = np.random.default_rng(0).choice([0, 1, 10, 11], (16, 17))


def matlab73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["whatever"] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def through_file(save):
    def write(path, array):
        with path.open("wb") as file:
            save(file, array)

    return write


def envi(interleave, order):
    def write(path, array):
        spectral.io.envi.save_image(str(path.with_suffix(".hdr")), array, interleave=interleave, byteorder=order)

    return write


def tiff(planar, **options):
    def write(path, array):
        stored = array.transpose(2, 0, 1) if planar == "separate" else array
        tifffile.imwrite(path, stored, photometric="minisblack", planarconfig=planar, **options)

    return write


WRITERS = {
    "five.mat": lambda path, array: scipy.io.savemat(path, {"x": array}),
    "packed.MAT": through_file(lambda file, array: scipy.io.savemat(file, {"y": array}, do_compression=True)),
    "seven.mat": matlab73,
    "plain.NPY": through_file(np.save),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array).astype(">i2")),
    "zipped.npz": lambda path, array: np.savez_compressed(path, any_name=array),
    "pixels.tif": tiff("contig"),
    "planes.TIFF": tiff("separate", byteorder=">", compression="zlib"),
    **{f"{way}{order}.img": envi(way, order) for way in ("bsq", "bil", "bip") for order in (0, 1)},
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_array(name, tmp_path):
    WRITERS[name](tmp_path / name, CUBE)
    np.testing.assert_array_equal(dm.read_scene(tmp_path / name), CUBE, strict=True)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "empty"),
        (lambda data: b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "Git LFS"),
        (lambda data: b"\n<!DOCTYPE html><title>403</title>", "HTML"),
    ],
)
def test_spoilt_files_are_named(name, spoil, cause, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, CUBE)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=f"(?s){name}.*{cause}"):
        dm.read_scene(path)


@pytest.mark.parametrize("name", WRITERS)
def test_size_limit(name, tmp_path):
    WRITERS[name](tmp_path / name, CUBE)
    with pytest.raises(ValueError, match="over the limit of 100"):
        dm.read_scene(tmp_path / name, max_bytes=100)


def test_headers_that_claim_terabytes(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    (tmp_path / "b.hdr").write_text("ENVI\nlines=99999\nsamples=99999\nbands=999\ndata type=4\ninterleave=bsq\n")
    (tmp_path / "b.img").write_bytes(b"1234")
    with h5py.File(tmp_path / "c.mat", "w") as file:
        file.create_dataset("x", (10**4,) * 3, "f8", chunks=True)
    scipy.io.savemat(tmp_path / "d.mat", {"x": CUBE})
    honest, huge = struct.pack("<3i", *CUBE.shape), struct.pack("<3i", *(10**4,) * 3)
    (tmp_path / "d.mat").write_bytes((tmp_path / "d.mat").read_bytes().replace(honest, huge))
    for name in ("a.npy", "b.hdr", "c.mat", "d.mat"):
        with pytest.raises(ValueError, match=f"{name}.* claims"):
            dm.read_scene(tmp_path / name)


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.full((2, 2), None))
    with pytest.raises(ValueError, match="no numeric array"):
        dm.read_scene(tmp_path / "objects.npy")


def test_labels_keep_their_values(tmp_path):
    palette = Image.fromarray(LABELS.astype(np.uint8))
    palette.putpalette(np.random.default_rng(0).bytes(768))
    palette.save(tmp_path / "palette.png")
    matlab73(tmp_path / "floats.mat", LABELS.astype(float))
    np.save(tmp_path / "nan.npy", np.where(LABELS, LABELS, np.nan))
    tifffile.imwrite(tmp_path / "map.tif", LABELS.astype(np.uint16))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(dm.read_labels(path), LABELS, strict=True)
    np.save(tmp_path / "halves.npy", LABELS + 0.5)
    with pytest.raises(ValueError, match="whole numbers"):
        dm.read_labels(tmp_path / "halves.npy")


def test_geotiff_round_trip(tmp_path):
    place = {"crs": rasterio.CRS.from_epsg(32632), "transform": rasterio.Affine(1.3, 0, 5e5, 0, -1.3, 5e6)}
    scene, cube = tmp_path / "scene.tif", CUBE.copy()
    cube[0] = -9999
    with rasterio.open(scene, "w", "GTiff", 17, 16, 5, dtype="int16", nodata=-9999, **place) as file:
        file.write(cube.transpose(2, 0, 1))
    np.testing.assert_array_equal(dm.read_scene(scene), np.where(cube == -9999, np.nan, cube))
    dm.write_geotiff(tmp_path / "map.tif", LABELS * 100, like=scene)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert {"crs": file.crs, "transform": file.transform} == place
        np.testing.assert_array_equal(file.read(1), LABELS * 100)
    with pytest.raises(ValueError, match="would replace the scene"):
        dm.write_geotiff(scene, LABELS, like=scene)
