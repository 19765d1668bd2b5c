"""Writes a release's folder, with that release installed. In `tests/`: `python -m released.make released/COMMIT`."""

import gzip
import pickle
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import rasterio
import torch
from PIL import Image

import deepmorph_nb as dm

NETWORKS = ["DeepMorphNet", "DeepMorphNetSK", "ConvNet", "ConvNetSK", "HybridNet", "PreMorphConvNet", "DepthConvNet"]
NETWORKS += ["MorphoN", "DMNN", "DeepMorphSynNet", "ConvSynNet"]
BATCH = torch.arange(2 * 3 * 81.0).sin().view(2, 3, 9, 9)
SMALL = {"widths": (4, 4, 4, 4, 4), "head": "pooled", "points": 2}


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


def toy_images():
    """Pixels (N, 3, 12, 12) and labels for a run, and where to cut them into its three parts."""
    labels = np.arange(60) % 3
    pixels = np.random.default_rng(0).normal(labels[:, None, None, None] / 4, size=(60, 3, 12, 12))
    return pixels.astype(np.float32), labels, [37, 48]


def estimators(scene, labels, images):
    """Each fitted estimator, with the input on which to compare it."""
    yield "pixels", dm.PixelClassifier(epochs=3, window=9).fit(scene, labels, class_names={4: "forêt"}), scene
    yield "images", dm.ImageClassifier(epochs=8, image_size=16).fit(images, ["dark", "bright"] * 3), images
    yield "forest", dm.PixelClassifier("profile_forest", window=5).fit(scene, labels * (np.arange(18) % 3 == 0)), scene
    for method in ("multiscale_morphnet", "dense_morphnet", "dense_frozen", "dense_shapes", "one_unit", "unet"):
        yield method, dm.Segmenter(method, epochs=1).fit(scene, labels), scene


def drawings():
    """A grey picture of boxes, and their mask in each form that a segmenter must remember how to read."""
    boxes = np.zeros((8, 11), np.uint8)
    boxes[::2, ::2].flat[:12] = np.arange(12) + 1
    boxes = np.kron(boxes, np.ones((4, 4), np.uint8))
    kinds, soft = np.where(boxes, boxes % 2 + 1, 0), np.uint8(255 * (boxes > 0))
    soft[0, :3] = 64, 150, 191
    picture = np.uint8(40 + 80 * kinds + np.random.default_rng(0).integers(9, size=boxes.shape))
    colours = np.uint8([(0, 0, 0), (200, 0, 0), (0, 0, 200)])[kinds]
    return picture, {"objects": boxes, "greys": soft, "colours": colours, "planes": np.eye(3)[kinds][..., 1:]}


def write_segmenters(out):
    """A model for each form of mask, with its score, and the checkpoint of a fit after one of its two epochs."""
    (picture, masks), scores, loop = drawings(), {}, import_module("deepmorph_nb.training.loop")
    (out / "masks").mkdir()
    for form, mask in masks.items():
        model = dm.Segmenter(epochs=1, mask_values=form if form in ("objects", "greys") else "auto")
        model.fit(picture, mask).save(out / f"masks/{form}.safetensors")
        scores[form] = model.score(picture, mask)
    save, loop._pause_after = loop.save_checkpoint, lambda *_: 0

    def keep_the_first(path, *state):
        save(path, *state)
        if len(state[-1].history) == 1:
            shutil.copy(path, out / "masks/fit.pt")

    loop.save_checkpoint = keep_the_first
    model = dm.Segmenter("one_unit", epochs=2).fit(picture, masks["colours"], checkpoint=out / "fit.pt")
    np.savez(out / "masks/expected.npz", losses=[epoch["loss"] for epoch in model.history_], **scores)
    loop.save_checkpoint = save


def write_run(out):
    """A run that was stopped after two of its four epochs, and the same run finished."""
    runs, loop = map(import_module, ("deepmorph_nb.experiments.runs", "deepmorph_nb.training.loop"))
    (run,), save, saves = import_module("long_run").small_runs("paper", 1, **SMALL), torch.save, []

    def keep_the_second(state, path):
        save(state, path)
        saves.append(path)
        if len(saves) == 2:
            shutil.copy(path, out / "checkpoint.pt")

    torch.save, loop._pause_after = keep_the_second, lambda *_: 0
    runs.run_all([run], out, "cpu")
    torch.save = save
    (run.folder(out) / "run.lock").unlink(missing_ok=True)


if __name__ == "__main__":
    out, expected = Path(sys.argv[1]), {}
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        scene, labels, images = inputs(Path(scratch))
        pickled = {}
        for name, model, given in estimators(scene, labels, images):
            pickled[name], expected[name] = model, model.predict_proba(given)
            if name in ("pixels", "images", "forest", "multiscale_morphnet"):
                model.save(out / f"{name}.safetensors")
        expected["map"] = pickled["map"] = pickled["pixels"].predict(scene)
    for name in NETWORKS:
        pickled[name] = getattr(dm, name)(3, 3, 9, dm.Design(init="random", **SMALL)).eval()
        expected[name] = pickled[name](BATCH).detach().numpy()
    pickled["functions"] = {name: getattr(dm, name) for name in dm.__all__}
    (out / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(pickled), mtime=0))
    np.savez_compressed(out / "expected.npz", **expected)
    write_run(out)
    write_segmenters(out)
