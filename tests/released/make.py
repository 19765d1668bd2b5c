"""Writes the files of a released format. Run it with that release installed: `python make.py FOLDER`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image

import deepmorph_nb as dm


def inputs(folder):
    """A scene with a scale, a bad band and a value that is no-data in one band, its labels, and pictures."""
    rng, labels = np.random.default_rng(0), np.repeat([1, 4, 9], 6)[None].repeat(12, 0)
    cube = (rng.integers(1, 900, (12, 18, 4)) + 150 * labels[..., None]).astype(np.uint16)
    cube[0], cube[5:8, :, 1] = 0, 0
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6), "nodata": 0}
    with rasterio.open(folder / "scene.tif", "w", "GTiff", 18, 12, 4, dtype="uint16", **place) as file:
        file.write(cube.transpose(2, 0, 1))
        file.scales = [1e-4] * 4
        file.update_tags(3, bbl="0")
    pixels = [(rng.integers(90, size=(20, 23, 4)) + 80 * (number % 2)).astype(np.uint8) for number in range(6)]
    Image.fromarray(pixels[0]).save(folder / "alpha.png")
    images = [folder / "alpha.png", pixels[1][..., 0], pixels[2] / 255, pixels[3].astype(np.uint16) * 257, *pixels[4:]]
    return folder / "scene.tif", labels, images


if __name__ == "__main__":
    out = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        scene, labels, images = inputs(Path(scratch))
        pixel = dm.PixelClassifier(epochs=3, window=9).fit(scene, labels, class_names={4: "forêt"})
        image = dm.ImageClassifier(epochs=8, image_size=16).fit(images, ["dark", "bright"] * 3)
        pixel.save(out / "pixels.safetensors")
        image.save(out / "images.safetensors")
        expected = {"map": pixel.predict(scene), "pixels": pixel.predict_proba(scene)}
        np.savez_compressed(out / "expected.npz", images=image.predict_proba(images), **expected)
