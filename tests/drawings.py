"""Pictures of boxes, and their masks as annotation tools save them."""

import base64
import io
import json
from pathlib import Path

import numpy as np
from PIL import Image

import deepmorph_nb as dm

NAMES = ["", "crack", "pore", "rust"]
COLOURS = np.uint8([(0, 0, 0), (0, 0, 200), (0, 160, 0), (220, 0, 0)])
VOID = (224, 224, 192)
SHAPE = (40, 66)


def drawn(seed, classes=(1, 2, 3)):
    """A picture, its mask, and the (class, left, top, right, bottom) of its boxes."""
    rng, mask, boxes = np.random.default_rng(seed), np.zeros(SHAPE, np.uint8), []
    for value in classes:
        left, top, width, height = (rng.integers(1, [5, 18, 8, 10]) + [22 * (value - 1), 0, 8, 8]).tolist()
        mask[top : top + height, left : left + width] = value
        boxes.append((value, left, top, left + width, top + height))
    return np.uint8(30 + 60 * mask + rng.integers(9, size=SHAPE)), mask, boxes


def save(path, values, palette=None, **options):
    picture = Image.fromarray(values)
    if palette is not None:
        picture.putpalette(np.uint8(palette).tobytes())
    picture.save(path, **options)
    return path


def read(images="images", masks="masks", **options):
    """What `Segmenter.fit` would train on, and each mask in its classes, with -1 where it is ignored."""
    data = dm.Segmenter(**options).prepare(images, masks)
    data.classes, data.class_names = data.reading.classes.values, data.reading.classes.names
    return data, [np.array([*data.classes, -1], int)[mask] for mask in data.samples.masks]


def ring(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def dump(path, document):
    Path(path).write_text(json.dumps(document))
    return path


def labelme(boxes, kind="polygon"):
    def shape(value, left, top, right, bottom):
        Image.new("1", (right - left, bottom - top), 1).save(png := io.BytesIO(), "PNG")
        points = {"polygon": ring(left, top, right, bottom)[:4], "rectangle": [[right, top], [left, bottom]]}
        points = points.get(kind, [[left, top], [right - 1, bottom - 1]])
        return {
            "label": NAMES[value],
            "points": points,
            "shape_type": kind,
            "mask": base64.b64encode(png.getvalue()).decode(),
        }

    return {"shapes": [shape(*box) for box in boxes], "imageHeight": SHAPE[0], "imageWidth": SHAPE[1]}


def geojson(boxes, properties=lambda value: {"classification": {"name": NAMES[value]}}):
    polygons = [({"type": "Polygon", "coordinates": [ring(*box)]}, properties(value)) for value, *box in boxes]
    features = [{"type": "Feature", "geometry": geometry, "properties": row} for geometry, row in polygons]
    return {"type": "FeatureCollection", "features": features}


def run_lengths(mask):
    edges = np.flatnonzero(np.diff(mask.T.ravel(), prepend=False, append=~mask[-1, -1]))
    return {"size": mask.shape, "counts": np.diff(edges, prepend=0).tolist()}


def coco(tiles, as_runs=False, first=1):
    annotations = [
        {
            "image_id": 10 + index,
            "category_id": value - 1 + first,
            "segmentation": run_lengths(mask == value) if as_runs else [np.ravel(ring(*box)[:4]).tolist()],
        }
        for index, (_, mask, boxes) in enumerate(tiles)
        for value, *box in boxes
    ]
    images = [{"id": 10 + n, "file_name": f"C:\\set\\{n}.png", "height": 40, "width": 66} for n in range(len(tiles))]
    categories = [{"id": number, "name": name} for number, name in enumerate(NAMES[1:], first)]
    return {"images": images[::-1], "annotations": annotations, "categories": categories}
