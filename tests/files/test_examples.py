"""No file is left out, paired with another's mask, or trained on from a test folder."""

from pathlib import Path

import pytest

from deepmorph_nb.files.examples import find_pairs
from deepmorph_nb.files.folders import find_images, folder_labels

pytestmark = pytest.mark.usefixtures("in_empty_folders")


def lay_out(names):
    for path in map(Path, names.split()):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("not read")


def paired(*arguments):
    return [f"{Path(each.image).stem} {Path(each.labels).stem}" for each in find_pairs(*arguments)]


@pytest.mark.parametrize(
    "image, mask",
    [
        ("img_0{}.jpg", "{}_mask.png"),
        ("Misc_{}.png", "Misc_{}_pixels0.png"),
        ("city_00{}_leftImg8bit.png", "city_00{}_gtFine_labelIds.png"),
        ("{}_sat.jpg", "{}_mask.png"),
        ("cell{}.png", "cell{}_nuclei.png"),
        ("site{}/a.png", "site{}/a.png"),
    ],
)
@pytest.mark.parametrize("numbers", [(1,), (1, 2, 10)])
def test_customary_names_pair_up(image, mask, numbers):
    lay_out(" ".join(f"images/{image} masks/{mask}".format(number, number) for number in numbers))
    expected = {(f"images/{image}".format(number), f"masks/{mask}".format(number)) for number in numbers}
    assert {(str(each.image), str(each.labels)) for each in find_pairs("images", "masks")} == expected


@pytest.mark.parametrize(
    "names, message",
    [
        ("images/a_1.png images/a_2.png masks/b_1.png masks/b_2.png", "no mask of their own"),
        ("images/cat_1.png images/dog_2.png masks/dog_1.png masks/cow_2.png", "no mask of their own"),
        ("images/2019_1.png images/2019_2.png masks/2020_1.png masks/2020_2.png", "no mask of their own"),
        ("images/a.png images/b.jp2 masks/a.png", "b.jp2, have no mask"),
        ("images/a.png masks/a.png masks/a_gt.png", "a_gt.png, have no image"),
        ("images/a.png images/test/b.png masks/a.png masks/test/b.png", "in no train, val or test"),
        ("images/val/a.png images/test/b.png masks/a.png masks/b.png", "none for train"),
    ],
)
def test_doubtful_folders_are_refused(names, message):
    lay_out(names)
    with pytest.raises(ValueError, match=message):
        find_pairs("images", "masks")


def test_the_same_name_in_another_part_is_no_match():
    lay_out("train/images/1.png val/masks/1.png")
    with pytest.raises(ValueError, match="no mask of their own"):
        find_pairs("train/images", "val/masks")


@pytest.mark.parametrize(
    "pattern, roots",
    [
        ("{kind}/{part}/{name}.png", ("images", "masks")),
        ("{kind}/{part}2017/{name}.png", ("images", "masks")),
        ("data/{part}/{kind}/{name}.png", ("data", "data")),
        ("data/{part}_{kind}/{name}.png", ("data", "data")),
    ],
)
def test_a_split_is_kept(pattern, roots):
    for part, names in (("train", "ab"), ("val", "c"), ("test", "ad")):
        lay_out(
            " ".join(pattern.format(kind=kind, part=part, name=name) for kind in ("images", "masks") for name in names)
        )
    assert paired(*roots) == ["a a", "b b"] and paired(*roots, ("test", "validation")) == ["a a", "d d"]
    assert all("test" in str(each.labels) for each in find_pairs(*roots, ("test",)))


def test_test_images_need_no_masks_or_classes_for_training():
    lay_out("images/train/a.png images/test/b.png masks/a.png set/train/x/1.png set/train/y/2.png set/test/3.png")
    assert paired("images", "masks") == ["a a"]
    assert folder_labels(find_images("set")) == (["", "x", "y"], ["test", "train", "train"])


def test_masks_inside_the_images_folder_and_cellposes_leftovers():
    lay_out("a/1.png a/2.png a/gt/1.png a/gt/2.png b/1.tif b/1_masks.tif b/1_flows.tif b/1_seg.npy")
    assert paired("a", "a/gt") == ["1 1", "2 2"] and paired("b", "b") == ["1 1_masks"]
