"""A small georeferenced scene, and writers for it."""

import numpy as np
import rasterio

import deepmorph_nb as dm

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 5_000_000)}
TRUTH = np.repeat([1, 2, 3], 6)[None].repeat(12, 0).astype(np.uint8)
_RNG = np.random.default_rng(0)
CUBE = (_RNG.uniform(500, 2500, (4, 5))[TRUTH] + _RNG.normal(0, 30, (12, 18, 5))).astype(np.int16)


def write(path, array, driver="GTiff", about=None, **options):
    """Writes (H, W, bands) through GDAL. `about` sets attributes of the dataset, such as its scales."""
    array = np.atleast_3d(array)
    height, width, count = array.shape
    with rasterio.open(path, "w", driver, width, height, count, dtype=array.dtype, **PLACE | options) as file:
        file.write(array.transpose(2, 0, 1))
        for name, value in (about or {}).items():
            setattr(file, name, value)
    return path


def write_envi(path, array, *lines):
    """Writes the data to `path`, and returns its header."""
    array = np.atleast_3d(array)
    array.transpose(2, 0, 1).tofile(path)
    kind = {"uint8": 1, "int16": 2, "float32": 4}[array.dtype.name]
    sizes = [f"{key} = {size}" for key, size in zip(("lines", "samples", "bands"), array.shape)]
    header = path.with_suffix(".hdr")
    header.write_text("\n".join(["ENVI", *sizes, f"data type = {kind}", "interleave = bsq", *lines, ""]))
    return header


def quick(**options):
    return dm.PixelClassifier("convnet", **{"epochs": 4, "window": 3} | options)
