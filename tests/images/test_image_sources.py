import io
import json
import os
import pickle
import tarfile

import numpy as np
import pytest
from PIL import Image

from jaxhash.base.errors import InputError
from jaxhash.data.items import Answer, Item
from jaxhash.images.contact_sheet import draw_answers
from jaxhash.images.listing import holds_images, read_source

CLASSES = tuple("abcdefghij")
PIXELS = np.random.default_rng(0).integers(0, 256, (6, 32, 32, 3), np.uint8)
PIXELS[5] = (10, 200, 30)
LABELS = [3, 0, 9, 1, 1, 7]


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def split_of(collection):
    return [rows.tolist() for rows in collection.split]


def test_class_folders_give_labels_and_report_what_is_left_out(tmp_path):
    touch(tmp_path, "dog/b.JPG", "dog/pups/a.png", "cat/z.jpg", "cat/._z.jpg", "cat/x.db", "s.png")
    (tmp_path / "dog/loop").symlink_to(tmp_path)
    found = read_source(tmp_path)
    assert found.ids == ["cat/z.jpg", "dog/b.JPG", "dog/pups/a.png"]
    assert (found.labels.tolist(), found.classes) == ([0, 1, 1], ("cat", "dog"))
    assert found.notes == (
        "images outside the class folders left out: 1, e.g. s.png",
        "files that are not images left out: 1, e.g. cat/x.db",
    )


def test_train_and_test_folders_are_a_split_not_classes(tmp_path):
    touch(tmp_path, "train/cat/1.jpg", "train/dog/2.jpg", "test/dog/3.jpg")
    found = read_source(tmp_path)
    assert [found.classes[label] for label in found.labels] == ["dog", "cat", "dog"]
    assert split_of(found) == [[1, 2], [0], [1, 2]]


def test_a_flat_folder_and_one_image_have_no_labels(tmp_path):
    touch(tmp_path, "b.png", "a.jpg")
    folder, one = read_source(tmp_path), read_source(tmp_path / "b.png")
    assert (folder.ids, folder.labels) == (["a.jpg", "b.png"], None)
    assert (one.root, one.ids, one.labels) == (tmp_path, ["b.png"], None)


def test_lists_share_rows_and_keep_queries_out_of_the_database(tmp_path):
    (tmp_path / "train.txt").write_text("./a b.jpg 1 0\r\n\r\n", encoding="utf-8-sig")
    (tmp_path / "test.txt").write_text("x\\q.jpg\t0\t0 \n", encoding="utf-16")
    (tmp_path / "database.txt").write_text("c.jpg 1.0 1.0\na b.jpg 1 0\nx/q.jpg 0 0\n")
    found = read_source(tmp_path)
    assert found.ids == ["a b.jpg", "x/q.jpg", "c.jpg"]
    assert found.labels.tolist() == [[1, 0], [0, 0], [1, 1]]
    assert split_of(found) == [[0], [1], [2, 0]]
    assert "rows with no label: 1" in found.describe()
    assert "test images left out of train and database: 1" in found.describe()


@pytest.mark.parametrize(
    ("text", "labels", "classes"),
    [
        ("a.jpg 10\nb.jpg 2", [1, 0], ("2", "10")),
        ("a.jpg -1 1\nb.jpg 1 -1", [[0, 1], [1, 0]], ("0", "1")),
        ("a.jpg\nb.jpg", None, ()),
    ],
)
def test_kinds_of_label_in_a_list(tmp_path, text, labels, classes):
    (tmp_path / "list.txt").write_text(text)
    found = read_source(tmp_path / "list.txt")
    assert (np.array(found.labels).tolist(), found.classes, found.split) == (labels, classes, None)


@pytest.mark.parametrize("prefix", ["", "/home/author/coco/", "data/coco/", "{root}/"])
def test_the_authors_folders_are_dropped_from_a_list(tmp_path, prefix):
    root = tmp_path / "pictures"
    touch(root, "train/1.jpg", "val/1.jpg")
    prefix = prefix.format(root=root)
    (tmp_path / "list.txt").write_text(f"{prefix}train/1.jpg 0 1\n{prefix}val/1.jpg 1 0")
    found = read_source(tmp_path / "list.txt", root)
    assert (found.root, found.ids) == (root, ["train/1.jpg", "val/1.jpg"])


def test_coco_categories_become_columns(tmp_path):
    touch(tmp_path, "val2014/b.jpg", "annotations/instances_val2014.json")
    file = tmp_path / "annotations/instances_val2014.json"
    content = {
        "images": [
            {"id": id, "file_name": f"{name}.jpg"}
            for id, name in zip((9, 4, 5), "bac", strict=True)
        ],
        "categories": [{"id": 90, "name": "toothbrush"}, {"id": 1, "name": "person"}],
        "annotations": [
            {"image_id": image, "category_id": category, "segmentation": [[1.5, 2]]}
            for image, category in [(9, 90), (9, 90), (5, 1), (5, 90)]
        ],
    }
    file.write_text(json.dumps(content))
    found = read_source(file)
    assert (found.root, found.ids) == (tmp_path / "val2014", ["b.jpg", "a.jpg", "c.jpg"])
    assert found.classes == ("person", "toothbrush")
    assert found.labels.tolist() == [[0, 1], [0, 0], [1, 1]]


def python2_batch(values, labels):
    """A batch as Python 2's cPickle wrote it, with byte strings and NumPy 1's names."""
    return (
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\n"
        b"K\x00\x85U\x01b\x87R(K\x01K%cM\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T%b%btbU\x06labels](%beu."
    ) % (
        len(values),
        values.size.to_bytes(4, "little"),
        values.tobytes(),
        b"".join(b"K%c" % label for label in labels),
    )


def write_cifar(tmp_path, version, packed):
    values = PIXELS.transpose(0, 3, 1, 2).reshape(6, -1)
    files = {}
    for name, start in {"test_batch": 4, "data_batch_2": 2, "data_batch_1": 0}.items():
        data, labels = values[start : start + 2], LABELS[start : start + 2]
        if version == "bin":
            files[f"{name}.bin"] = np.column_stack([np.uint8(labels), data]).tobytes()
        elif start:
            files[name] = python2_batch(data, labels)
        else:
            files[name] = pickle.dumps({"data": data, "labels": labels}, protocol=2)
    if version == "bin":
        files["batches.meta.txt"] = "\n".join([*CLASSES, "\n"]).encode()
    else:
        files["batches.meta"] = pickle.dumps({b"label_names": [c.encode() for c in CLASSES]})
    folder = tmp_path / f"cifar-10-batches-{version}"
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    if not packed:
        return tmp_path
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)
    return tmp_path / "cifar.tar.gz"


@pytest.mark.parametrize("version", ["py", "bin"])
@pytest.mark.parametrize("packed", [False, True])
def test_cifar_gives_pixels_labels_split_and_thumbnails(tmp_path, version, packed):
    found = read_source(write_cifar(tmp_path, version, packed))
    np.testing.assert_array_equal(found.pixels, PIXELS)
    assert (found.labels.tolist(), found.classes) == (LABELS, CLASSES)
    assert split_of(found) == [[0, 1, 2, 3], [4, 5], [0, 1, 2, 3]]
    assert found.ids[5] == "test_batch/1"
    assert (
        draw_answers(tmp_path / "s.png", [Answer(Item(found.ids[5], (), found.root), [], [])]) == []
    )
    sheet = Image.open(io.BytesIO((tmp_path / "s.png").read_bytes()))
    assert sheet.getpixel((80, 80)) == (10, 200, 30)


def test_a_pickle_cannot_call_anything(tmp_path):
    class Intruder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "data_batch_1").write_bytes(pickle.dumps({"data": Intruder()}))
    with pytest.raises(InputError, match="mkdir, which is not allowed"):
        read_source(tmp_path)
    assert not (tmp_path / "made").exists()


def test_an_incomplete_download_is_named(tmp_path):
    archive = write_cifar(tmp_path, "py", packed=True)
    archive.write_bytes(archive.read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_source(archive)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("l.txt", "a.jpg 0 1\nb.jpg 1", "line 2 of .* has 1 label columns"),
        ("l.txt", "a.jpg 0 1\na.jpg 1 1", "a.jpg again, with other labels"),
        ("l.txt", "a.jpg 0 3", "a.jpg has the label 3"),
        ("l.txt", "\n", "lists no images"),
        ("c.json", "{", "not valid JSON"),
        ("c.json", "[]", "not a COCO file"),
        ("c.json", '{"images": [], "annotations": []}', "lacks 'categories'"),
        ("photos.zip", "", "unpack it first"),
    ],
)
def test_a_bad_source_names_the_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        read_source(tmp_path / name)


def test_query_and_gallery_folders_are_a_split(tmp_path):
    touch(tmp_path, "gallery/cat/1.jpg", "gallery/dog/2.jpg", "query/dog/3.jpg")
    found = read_source(tmp_path)
    assert found.classes == ("cat", "dog") and split_of(found) == [[0, 1], [2], [0, 1]]


def test_a_list_may_have_the_path_last(tmp_path):
    touch(tmp_path, "a.jpg", "b.jpg", "c.jpg")
    (tmp_path / "list.txt").write_text("image_id class_id path\n1 7 a.jpg\n2 7 b.jpg\n3 9 c.jpg\n")
    found = read_source(tmp_path / "list.txt")
    assert (found.ids, found.labels.tolist()) == (["a.jpg", "b.jpg", "c.jpg"], [0, 0, 1])
    assert found.classes == ("7", "9")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_is_told_from_a_table_in_any_encoding(tmp_path, encoding):
    (tmp_path / "list.txt").write_text("a.jpg 0\nb.jpg 1\n", encoding)
    assert holds_images(tmp_path / "list.txt")
