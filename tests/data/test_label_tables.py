import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco import InputError
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.labelling import with_labels
from onnx_musco.data.labels.classes import folder_labels
from onnx_musco.events import listening
from tests.data.samples import fresh_folder, opened_images, write

FLAT = ["0.png", "1.png", "2.png"]
NESTED = ["cat/0.png", "cat/1.png", "dog/0.png"]


def labels(text, names=FLAT, file="labels.csv", classes=()):
    with fresh_folder() as root, listening(None) as warnings:
        folder = write(root / "val" / file, text).parent
        found, _ = folder_labels(
            folder, [folder / name for name in names], ClassIndex(dict(enumerate(classes)))
        )
    return None if found is None else found.tolist(), " ".join(warnings)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("label,id\n2,0\n0,1\n1,2\n", FLAT),
        (",id,digit\n0,2,1\n1,0,2\n2,1,0\n", FLAT),
        ("My labels\n2 0.5 0.png\n0 0.7 1.png\n1 0.1 2.png\n", FLAT),
        ("My labels\n2 a\n0 b\n1 c\n", ["a.png", "b.png", "c.png"]),
        ("0,0.png,2\n1,1.png,0\n2,2.png,1\n", FLAT),
        ('"file" "label"\n"1" "0.png" 2\n"2" "1.png" 0\n"3" "2.png" 1\n', FLAT),
        ("file,label,class_id\n0.png,c,2\n1.png,a,0\n2.png,b,1\n", FLAT),
        ("file,number,category\n0.png,2,c\n1.png,0,a\n2.png,1,b\n", FLAT),
        ("2 sea lion 0.png\n0 cat 1.png\n1 dog 2.png\n", FLAT),
        ("0.png sea lion 2\n1.png cat 0\n2.png dog 1\n", FLAT),
        ("My labels, December\nsea lion 0.png 2\ncat 1.png 0\ndog 2.png 1\n", FLAT),
        ("id,label\n7,2\n8,0\n10,1\n", ["007.png", "008.png", "010.png"]),
        ("C:\\d\\cat\\0.png;2\nC:\\d\\cat\\1.png;0,0\nC:\\d\\dog\\0.png;1e0\n", NESTED),
        ("0.png 2\nb/0.png 0\nc/0.png 1\n", ["0.png", "b/0.png", "c/0.png"]),
    ],
)
def test_tables_as_people_write_them(text, names):
    assert labels(text, names) == ([2, 0, 1], "")


@pytest.mark.parametrize("title", ["Validation set 2", "2 sets", "Labels", "Exported,1"])
@pytest.mark.parametrize("header", ["", "file,label\n"])
@pytest.mark.parametrize("mark", ",; ")
@pytest.mark.parametrize("stem", ["{}", "{:04}"])
def test_a_title_is_skipped_though_its_number_could_name_an_image(title, header, mark, stem):
    names = [f"{stem.format(index)}.png" for index in range(3)]
    rows = "".join(f"{name},{label}\n" for name, label in zip(names, (2, 0, 1)))
    found, warning = labels(f"{title}\n" + (header + rows).replace(",", mark), names)
    assert found == [2, 0, 1] and not (header and warning)


def test_lines_may_differ_in_their_separator():
    assert labels("0.png;2\n1.png,0\n2.png\t1\n") == ([2, 0, 1], "")


def test_a_cell_of_very_many_digits_is_refused():
    with pytest.raises(InputError, match="line 3, has '111"):
        labels(f"file,label\n0.png,1\n1.png,{'1' * 200_000}x\n")


def test_rows_of_another_folder_are_not_taken_for_ours():
    rows = "".join(f"train/{i}.png,9\nval/{i}.png,{i}\n" for i in range(3))
    found, warning = labels(rows)
    assert found == [0, 1, 2] and "3 rows that name no image" in warning
    assert labels("cat/0.png,1\ndog/1.png,2\n", NESTED)[0] == [1, -1, -1]


def test_a_blank_or_odd_cell_never_falls_back_on_another_column():
    found, warning = labels("file,label,fold\n0.png,1,4\n1.png,,4\n2.png,0,4\n")
    assert found == [1, -1, 0] and "no label for 1 of 3" in warning
    for cell in ("cat", "1.5"):
        with pytest.raises(InputError, match=f"line 2, has '{cell}'"):
            labels(f"file,label,fold\n0.png,{cell},4\n1.png,{cell},3\n")
    for table in ("id,file,label\n7,0.png,a\n4,1.png,b\n", "w,file,label\n8,0.png,a\n8,1.png,b\n"):
        with pytest.raises(InputError, match="line 2, has 'a'"):
            labels(table)
    with pytest.raises(InputError, match="line 2, has more cells than the header"):
        labels("file,note,label\n0.png,1,5 m,3\n1.png,far,2\n2.png,near,2\n")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("cat\ndog\n", [0, 0, 1]),
        ("Dog\nbird\nCat\n", [2, 2, 0]),
        ("name\ndog\ncat\n", [1, 1, 0]),
        ("3 dog\n5 cat\n", [5, 5, 3]),
        ("dog Canis, hound\ncat Felis\n", [1, 1, 0]),
    ],
)
def test_a_list_of_class_names_numbers_the_folders(text, wanted):
    assert labels(text, NESTED, "labels.txt") == (wanted, "")


@pytest.mark.parametrize(
    ("classes", "wanted"),
    [
        (["dog", "cat"], [1, 1, 0]),
        (["bird", "Dog", "fish", "Cat, Felis"], [3, 3, 1]),
        (["fish", "cat"], [1, 1, -1]),
        (["bird", "fish", "cat"], [0, 0, 1]),
        (["cat", "hound"], [0, 0, 1]),
        (["LABEL_0", "LABEL_1"], [0, 0, 1]),
    ],
)
def test_folders_take_the_numbers_of_the_models_classes(classes, wanted):
    found, warning = labels("", NESTED, "notes.txt", classes)
    assert found == wanted and ("no class dog" in warning) == (-1 in wanted)


def test_numbered_folders_may_be_names_in_another_order():
    names = ["1/a.png", "2/a.png", "10/a.png"]
    assert labels("", names, "notes.txt", ["1", "10", "2"]) == ([0, 2, 1], "")


@pytest.mark.parametrize(
    "text",
    [
        "0.png,sea lion\n1.png,cat\n2.png,Dog\n",
        "file,label,class_name\n0.png,0,sea_lion\n1.png,1,cat\n2.png,2,dog\n",
        "file,guess,label\n0.png,cat,2\n1.png,cat,0\n2.png,dog,1\n",
    ],
)
def test_a_table_may_name_the_models_classes(text):
    assert labels(text, classes=["cat", "dog", "sea lion"]) == ([2, 0, 1], "")


def test_the_row_with_a_misspelled_class_is_the_one_that_is_named():
    with pytest.raises(InputError, match="line 3, has 'dgo'"):
        labels("0.png,cat\n1.png,dog\n2.png,dgo\n", classes=["cat", "dog"])


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("a.csv", "Set 2\n,file,labels,fold\n0,0.png,0 2,1\n1,1.png,,1\n2,2.png,n/a,1\n"),
        ("a.csv", "0.png,1,0,1\n1.png,0,0,0\n"),
        ("a.txt", '"0.png";"0 2"\n"1.png";""\n'),
        ("a.txt", "0.png 0, 2\n1.png\n"),
    ],
)
def test_sets_of_classes_as_people_write_them(tmp_path, file, text):
    for name in FLAT:
        write(tmp_path / "val" / name, np.zeros((4, 4), np.uint8))
    data = opened_images(tmp_path / "val")
    labelled = with_labels(data, "sets of classes", write(tmp_path / file, text))
    first, second, third = (labelled.truth_of(row, (3,))[0] for row in range(3))
    assert (first.tolist(), second.any(), third) == ([True, False, True], False, None)


def test_the_first_image_of_a_table_may_have_no_class(tmp_path):
    for name in FLAT:
        write(tmp_path / "val" / name, np.zeros((4, 4), np.uint8))
    path = write(tmp_path / "a.csv", "0.png,\n1.png,0 2\n2.png,1\n")
    labelled = with_labels(opened_images(tmp_path / "val"), "sets of classes", path)
    assert labelled.truth_of(0, (3,))[0].tolist() == [False] * 3


def test_classes_are_not_taken_for_the_numbers_of_their_images(tmp_path):
    for name in FLAT:
        write(tmp_path / "val" / name, np.zeros((4, 4), np.uint8))
    path = write(tmp_path / "a.csv", "label,file\n1,0\n0,1\n0,2\n")
    labelled = with_labels(opened_images(tmp_path / "val"), "sets of classes", path)
    assert [labelled.truth_of(row, (3,))[0].argmax() for row in range(3)] == [1, 0, 0]


def test_a_list_of_other_names_is_left_aside_with_a_warning():
    found, warning = labels("person\ncar\n", FLAT, "labels.txt")
    assert found is None and "not used" in warning


def test_a_long_table_is_read_whole():
    names = [f"c{index % 50}/{index // 50}.png" for index in range(3000)]
    text = "".join(f"val/{name},{index % 7}\n" for index, name in enumerate(names))
    assert labels(text, names) == ([index % 7 for index in range(3000)], "")


def test_a_table_may_lie_elsewhere(tmp_path):
    for name in FLAT:
        write(tmp_path / "val" / name, np.zeros((4, 4), np.uint8))
    data = opened_images(tmp_path / "val", (2, 3, 4, 4))
    assert with_labels(data, "classes", None) is data
    table = write(tmp_path / "val-labels.csv", "0.png,2\n1.png,0\n2.png,1\n")
    for path in (table, None):
        labelled = with_labels(data, "classes", path)
        assert labelled.labels.tolist() == [[2, 0], [1, -1]] and str(table) in labelled.description


@settings(max_examples=120)
@given(
    classes=st.lists(st.none() | st.integers(0, 5), min_size=2, max_size=6),
    stem=st.sampled_from(["{}", "im {}", "é_{}"]),
    name=st.sampled_from(["{}", "{}.png", "data/val/{}.png", "D:\\val\\{}.PNG"]),
    headings=st.tuples(
        st.sampled_from(["file", "Image", "id"]), st.sampled_from(["label", "Class", "class id"])
    ),
    extras=st.sets(st.sampled_from(["", "fold", "note"])),
    spelling=st.sampled_from(["{}", "{:.1f}", "{:.18e}", '"{}"', " {} "]),
    mark=st.sampled_from(",;\t|"),
    shuffle=st.randoms(use_true_random=False),
)
def test_any_headed_table_is_read_as_written(
    classes, stem, name, headings, extras, spelling, mark, shuffle
):
    classes = [3, *classes]
    rows = [
        {
            headings[0]: name.format(stem.format(image)),
            headings[1]: "" if label is None else spelling.format(label),
            "fold": str(image % 2),
            "note": "seen",
        }
        for image, label in enumerate(classes)
    ]
    columns = [*headings, *sorted(extras)]
    shuffle.shuffle(rows)
    shuffle.shuffle(columns)
    lines = [columns, *([row.get(c, str(i)) for c in columns] for i, row in enumerate(rows))]
    files = [f"{stem.format(image)}.png" for image in range(len(classes))]
    found, warning = labels("\n".join(map(mark.join, lines)), files)
    assert found == [-1 if label is None else label for label in classes]
    assert bool(warning) == (None in classes)


_PIECES = [*'\n\n\t,,;" 012-/', "0.png", "cat/1.png", "cat", "dog", "label", "file", "1e99", ".5"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(_PIECES), max_size=20), st.sampled_from([FLAT, NESTED]))
def test_any_file_is_read_or_refused_in_one_line(pieces, names):
    try:
        found, warning = labels("".join(pieces), names)
    except InputError as error:
        assert "labels.csv" in str(error) and "\n" not in str(error)
    else:
        assert warning or min(found) >= 0
