import contextlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning
from nora.io.files.schedule import read_schedule, write_schedule
from nora.io.text import read_text

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")

ROWS = np.array([[0, 12, 25], [7, 19, 31], [3, 15, 28]], np.int32)
CLEAN = "0,12,25\n7,19,31\n3,15,28\n"
FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  0  12  25\n  7  19  31\n  3  15  28",
    "spaces after commas": CLEAN.replace(",", ", "),
    "no-break spaces": CLEAN.replace(",", "\xa0"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "blank lines": "\n0,12,25\n\n,,\n7,19,31\n  \n3,15,28\n\n",
    "title and header": "Comb schedule, 10x, mouse 3,,\n\nline 1,line 2,line 3\n" + CLEAN,
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": "# made by hand\n% 3 frames\n0,12,25 # first\n7,19,31\n3,15,28\n",
    "decimals": "0.0,12.0,25.0\n7.0,19.0,31.0\n3.0,15.0,28.0\n",
    "exponents": "0e0 1.2e+01 2.5E1\n7 1.9e1 +31\n3 15 2.8e+01\n",
    "decimal commas": "0,0;12,0;25,0\n7,0;19,0;31,0\n3,0;15,0;28,0\n",
    "quoted decimal commas": '"0,0","12,0","25,0"\n"7,0","19,0","31,0"\n3,15,28\n',
    "decimal commas and spaces": "0,0 12,0 25,0\n7,0 19,0 31,0\n3,0 15,0 28,0\n",
    "quotes": '"0","12","25"\n\'7,\'19,\'31\n="3",="15",="28"\n',
    "empty columns around": ",0,12,25,,\n,7,19,31,,\n,3,15,28,,\n",
    "MATLAB": "[0 12 25;\n 7 19 31;\n 3 15 28];\n",
    "MATLAB with commas": "[0, 12, 25;\n 7, 19, 31;\n 3, 15, 28];\n",
    "pandas": ",0,1,2\n0,0,12,25\n1,7,19,31\n2,3,15,28\n",
    "R": '"","V1","V2","V3"\n"1",0,12,25\n"2",7,19,31\n"3",3,15,28\n',
    "frame column": "Frame,1,2,3\n1,0,12,25\n2,7,19,31\n3,3,15,28\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "rows.csv").write_bytes(text.encode(encoding))
        return tmp_path / "rows.csv"

    return save


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_one(saved, form):
    assert_array_equal(read_schedule(saved(FORMS[form])), ROWS, strict=True)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_each_encoding_reads_as_the_clean_one(saved, encoding):
    path = saved("Rangées (µm)\r\n" + FORMS["CRLF"], encoding)
    assert read_text(path) == "Rangées (µm)\n" + CLEAN
    assert_array_equal(read_schedule(path), ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table of numbers"),
        ("just a title\n", "no table of numbers"),
        ("0,12,25\n7,19\n", "Line 2 .* has 2 values, but line 1 has 3"),
        ("0,12,25\n7,,31\n", "Value 2 on line 2 .* is empty"),
        ("O,12,25\n7,19,31\n", "Value 1 on line 1 .* 'O'"),
        ("0,1Z,25\n7,19,31\n", "Value 2 on line 1 .* '1Z'"),
        (CLEAN + "\nTotal,46,84\n", "line 5 .* 'Total'"),
        ("0,12,25\n7,#N/A,31\n", "line 2 .* '#N/A'"),
        ("#REF!,12,25\n7,19,31\n", "line 1 .* '#REF!'"),
        ("0,nan,25\n", "Frame 0 .* has nan"),
        ("0,1e30,25\n", "has 1e\\+30 as a row"),
        ("0,-12,25\n", "no row can be negative"),
        ("0\t512\t1,024\n", "1,024 could be a fraction or a number of thousands"),
        ("0;512;1.024\n", r"1\.024 could be a fraction"),
        ("line1,line10,line2\n0,25,12\n", "out of order"),
        ("PK\x03\x04", "save the table as CSV"),
        ("\0\1\2\3\0\0\7", "binary data"),
    ],
)
def test_a_fault_is_named(saved, text, message):
    with pytest.raises(NoraError, match=message):
        read_schedule(saved(text))


def test_counting_from_one(saved):
    from_one = saved("1,13,26\n8,20,32\n4,16,29\n")
    assert_array_equal(read_schedule(from_one, one_based=True, height=32), ROWS)
    with pytest.raises(NoraError, match="add --one-based"):
        read_schedule(from_one, height=32)
    with pytest.raises(NoraError, match="leave out --one-based"):
        read_schedule(saved(CLEAN), one_based=True)


def test_column_numbers_are_a_header_only_if_no_frame_is_like_them(saved):
    with pytest.warns(NoraWarning, match="only numbers the columns"):
        assert read_schedule(saved("0,1,2,3\n5,30,55,80\n")).tolist() == [[5, 30, 55, 80]]
    assert len(read_schedule(saved("0,1,2,3\n76,77,78,79\n"))) == 2


def test_a_first_column_that_happens_to_count_is_kept(saved):
    assert read_schedule(saved("a,b,c\n0,4,8\n1,5,9\n")).tolist() == [[0, 4, 8], [1, 5, 9]]


def test_mat_files_with_several_variables(tmp_path):
    path = tmp_path / "rows.mat"
    scipy.io.savemat(path, {"order": ROWS + 1.0, "height": 32, "note": "comb"})
    assert_array_equal(read_schedule(path, one_based=True), ROWS, strict=True)
    scipy.io.savemat(path, {"a": ROWS, "b": ROWS})
    with pytest.raises(NoraError, match=r"a \(3, 3\), b \(3, 3\)"):
        read_schedule(path)


@pytest.mark.parametrize("value", [0, 8, 14, 255])
def test_a_mat_file_with_any_byte_of_its_tags_wrong_does_not_crash(tmp_path, value):
    path = tmp_path / "rows.mat"
    scipy.io.savemat(path, {"rows": ROWS, "height": 32})
    data, refusals = path.read_bytes(), 0
    for at in range(128, 184):
        path.write_bytes(data[:at] + bytes([value]) + data[at + 1 :])
        try:
            read_schedule(path)
        except NoraError:
            refusals += 1
    assert refusals


def test_an_absurd_schedule_is_refused(tmp_path, saved, monkeypatch):
    with (tmp_path / "rows.npy").open("wb") as file:
        header = {"descr": "<i4", "fortran_order": False, "shape": (10**9, 10**3)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(NoraError, match="cut off"):
        read_schedule(tmp_path / "rows.npy")
    monkeypatch.setattr("nora.io.tables.MAX_SCHEDULE_ENTRIES", 8)
    with pytest.raises(NoraError, match="limit of 8 values"):
        read_schedule(saved(CLEAN))


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "npy", "mat"])
@given(
    rows=arrays(np.int32, array_shapes(min_dims=2, max_dims=2), elements=st.integers(2, 65_000)),
    fraction=st.sampled_from([0, 0.125, 0.3]),
)
def test_schedules_round_trip(tmp_path_factory, suffix, rows, fraction):
    path = tmp_path_factory.getbasetemp() / f"rows.{suffix}"
    rows = (rows + fraction).astype(np.float32) if fraction else rows
    write_schedule(rows, path, overwrite=True)
    assert_array_equal(read_schedule(path), rows, strict=True)


@settings(max_examples=200)
@given(
    form=st.sampled_from([*FORMS, "npy"]),
    place=st.floats(0, 1),
    removed=st.integers(0, 60),
    inserted=st.binary(max_size=4) | st.text(",;\t\n\"'#%[ .e-0x", max_size=4).map(str.encode),
)
def test_damage_never_gives_a_traceback(tmp_path_factory, form, place, removed, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.npy"
    np.save(path, ROWS)
    data = FORMS[form].encode() if form in FORMS else path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + inserted + data[at + removed :])
    with contextlib.suppress(NoraError):
        rows = read_schedule(path)
        assert rows.ndim == 2
        assert rows.size
        assert (rows >= -0.5).all()


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c,frame\n0,10,20,0\n5,15,25,1",
        "a,Frame No.,b,c\n0,100,10,20\n5,101,15,25",
        ",frame,time (s),a,b,c\n0,1,0.0,0,10,20\n1,2,0.033,5,15,25",
        "r,s,t\n0,10,20\n5,15,25",
    ],
)
def test_columns_of_frame_numbers_or_times_may_stand_anywhere(tmp_path, text):
    (tmp_path / "rows.csv").write_text(text)
    assert read_schedule(tmp_path / "rows.csv").tolist() == [[0, 10, 20], [5, 15, 25]]


def test_a_table_with_a_line_for_each_row_is_refused(tmp_path):
    (tmp_path / "rows.csv").write_text("frame,row\n0,0\n0,10\n1,5\n1,15")
    with pytest.raises(NoraError, match="each frame one line"):
        read_schedule(tmp_path / "rows.csv")


def test_a_point_among_decimal_commas_may_group_thousands(tmp_path):
    (tmp_path / "rows.csv").write_text("0;10,5\n5;1.025")
    with pytest.raises(NoraError, match=r"line 2 .* 1\.025 could be a fraction"):
        read_schedule(tmp_path / "rows.csv")
