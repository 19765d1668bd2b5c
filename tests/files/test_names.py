"""Rules on names match what they should, and no more."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import deepmorph_nb as dm
from deepmorph_nb.files.examples import find_pairs
from deepmorph_nb.files.folders import find_images, folder_labels, match_names, split_parts

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def pictures(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8)).save(name)


def coco(path, *names):
    outline = {"category_id": 1, "segmentation": [[1, 1, 5, 1, 5, 5]]}
    images = [{"id": n, "file_name": name} for n, name in enumerate(names)]
    annotations = [outline | {"image_id": n} for n in range(len(names))]
    categories = [{"id": 1, "name": "a"}]
    Path(path).write_text(json.dumps({"images": images, "annotations": annotations, "categories": categories}))


@pytest.mark.parametrize(
    "folders, classes, parts",
    [
        ("steam_train crash_test", "steam_train crash_test", ""),
        ("toy_train/day1 steam_train/day1", "toy_train steam_train", ""),
        ("toy_train/train toy_train/test car/train", "toy_train toy_train car", "train test train"),
        ("seg_train/a seg_train/b seg_test/a", "a b a", "train train test"),
        ("cat/cat_train cat/cat_test dog/dog_train dog/dog_test", "cat cat dog dog", "train test train test"),
    ],
)
def test_a_class_may_end_like_a_part(folders, classes, parts):
    found = folder_labels([Path("data", folder, "1.png") for folder in folders.split()])
    assert [" ".join(names).strip() for names in found] == [classes, parts]


def test_folders_of_one_kind_of_test_are_no_split():
    assert split_parts([Path("bend_test/1.png"), Path("tensile_test/1.png")]) == ["", ""]


@pytest.mark.parametrize("folder", ["@eaDir/1.png", "#recycle", "$RECYCLE.BIN", "@Recently-Snapshot/a"])
def test_a_drives_own_folders_hold_no_images(folder):
    pictures("images/1.png", f"images/{folder}/2.png")
    assert find_images("images") == [Path("images/1.png")]


def test_photographs_may_be_named_like_masks():
    names = "target_3", "label_3", "gas-mask"
    pictures(*(f"painted/{name}{end}" for name in names for end in (".jpg", "_mask.png")))
    pairs = {pair.image.stem: pair.labels.stem for pair in find_pairs("painted", "painted")}
    assert pairs == {name: f"{name}_mask" for name in names}

    pictures(*(f"{folder}/{name}.jpg" for name in names for folder in ("listed", "drawn")))
    coco("listed/all.json", *(f"{name}.jpg" for name in names))
    for name in names:
        Path(f"drawn/{name}.json").write_text('{"shapes": []}')
    assert len(find_pairs("listed", "listed")) == len(find_pairs("drawn", "drawn")) == 3


def test_a_distinctive_stem_pairs_whatever_follows_it():
    def paired(images, masks):
        return match_names(*([Path(f"{name}.tif") for name in names.split()] for names in (images, masks)))

    assert paired("Spain_7_S2Hand Mekong_7_S2Hand", "Mekong_7_QC Spain_7_QC") == [1, 0]
    assert paired("1_left 2_left", "1_right 2_right") == [None, None]


def test_a_coco_file_describes_only_its_own_part():
    pictures("images/train/0.png", "images/val/0.png")
    for part in ("train", "val"):
        coco(f"masks/instances_{part}2017.json", "0.png")
    for wanted, stem in (("train", "instances_train2017"), ("validation", "instances_val2017")):
        (pair,) = find_pairs("images", "masks", [wanted])
        assert pair.labels.source.stem == stem
    with pytest.raises(ValueError, match="does not list"):
        find_pairs("images", "masks/instances_val2017.json")


@pytest.mark.parametrize(
    "rows, names",
    [
        (["id,class,row,col", "#1,oak,0,0", "# by the road", "#2,ash,1,1"], ["ash", "oak"]),
        (["class,row,col", "#1 grade,0,0", "# oak,1,1", "#checked in May"], ["#1 grade"]),
        (["class,row,col", "EU,0,0", "NA,1,1"], ["EU", "NA"]),
        (["class,row,col", "oak,0,0", "NA,1,1"], ["oak"]),
    ],
)
def test_rows_are_not_dropped_for_their_first_cell(rows, names):
    Path("points.csv").write_text("\n".join(rows))
    assert sorted(dm.read_labels("points.csv", like=np.zeros((4, 4))).legend.names.values()) == names


def test_a_row_that_could_be_commented_out_is_refused():
    Path("points.csv").write_text("class,row,col\noak,0,0\n#oak,1,1")
    with pytest.raises(ValueError, match="#oak"):
        dm.read_labels("points.csv", like=np.zeros((4, 4)))
