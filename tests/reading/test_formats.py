"""Files as programs and people save them."""

import datetime
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from il7jax._data import limits


@pytest.fixture
def frame(inputs):
    return pd.read_csv(inputs / "clean.csv")


@pytest.fixture
def workbook(tmp_path):
    def workbook(formats=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        for cell, style in dict(formats).items():
            book.active[cell].number_format = style
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


VISITS = [["id", "day", "cd4"], ["A", 0, 200], ["A", 7, 300]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, read):
    assert read("id\tday\tCD4 (cells/µL)\rZoé\t0\t200\r".encode(encoding)).patients == ["Zoé"]


@pytest.mark.parametrize(
    "text",
    [
        "sep=; / id;day;cd4 / A;0;1.200,5 / A;7;300",
        'id,day,cd4 / A,0,"1,200.5" / A,7,3e2',
        "id|day|cd4 / A|0|1\u202f200,5 / A|7|３００",
        "# id, day, cd4 are the columns / id  day\tcd4 /   A 0 1200.5 / # moved / A 7 3D2 ",
        "# ID TIME DV / A 0 1'200.5 / A 7 300",
        '"id" "day" "cd4" / "1" "A" 0 1200.5 / "2" "A" 7 300',
        ",id,day,cd4,, / 0,A,0,1200.5,, / ,,,,, / 1,A,7,300,,",
        'Visits,, / Subject ID,Study day,"CD4+\n(cells/mm³)" / A,0,1200.5 / A,7,300 / Total,7,1500.5',
        "id,time,cd4 / ,weeks,10^9/L / A,0,1.2005 / A,1,0.3",
        "id,day,cd4 / A,0,1200.5 / id,day,cd4 / A,7,300 / Checked by the lab",
    ],
)
def test_text_forms(text, read):
    cohort = read(text)
    assert cohort.observations[["id", "time", "value"]].to_numpy().tolist() == [
        ["A", 0, pytest.approx(1200.5)],
        ["A", 7, 300],
    ]
    assert list(cohort.covariates) == ["id", "time"]


def test_ids_stay_text(read):
    assert read("id,day,cd4 / 1,0,200 / NA,0,200 / 01,0,200 / .,0,200").patients == [".", "01", "1", "NA"]
    assert read("id,day,cd4 / #1,0,200 / #2,0,200").patients == ["#1", "#2"]
    assert read(pd.DataFrame({"id": [1.0, 2.0], "day": 0, "cd4": 200})).patients == ["1", "2"]


def test_a_commented_row_of_data_is_skipped_with_a_warning(read):
    cohort = read("id,day,cd4 / A,0,200 / #A,7,300")
    assert cohort.reading["unused_rows"] == 1
    assert "comments" in cohort.warnings[0]


@pytest.mark.parametrize(("decimal", "value"), [("comma", 1.234), ("point", 1234)])
def test_an_ambiguous_number_needs_the_option(decimal, value, read, refusal):
    text = "id;day;cd4 / A;0;1,234"
    assert "--decimal" in refusal(text)
    assert "--decimal" in refusal(text.replace(",", "."))
    assert read(text, decimal=decimal).observations["value"].item() == value


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id;day;cd4;ki67 / A;0;854;0,7 / A;7;1,075;", "line 3, column 'cd4': '1,075' may have"),
        ("id,day,cd4 / A,0,200,5", "line 2: 4 cells under 3 headers"),
        ("id day ki67 cd4 / A 0 200", "line 2: 3 cells under 4 headers"),
        ('id,day,cd4 / A,0,200 / "B,0,200 / C,0,200', "line 3: a quote"),
        (b"", "empty"),
        (b"\xd0\xcf\x11\xe0\xa1", "old Excel"),
        (b"PK\x03\x04 broken", "cannot be read as xlsx"),
        (b"id,day\0\x81", "not text"),
    ],
)
def test_damaged_files_are_refused(content, words, refusal):
    assert words in refusal(content)


def test_sources_that_are_not_files_are_refused(refusal, tmp_path):
    assert "Cannot read" in refusal(tmp_path / "absent.csv")
    assert "Cannot read" in refusal(tmp_path)
    assert "not a list" in refusal([1, 2])


@pytest.mark.parametrize("kind", ["parquet", "dta", "xpt"])
def test_binary_formats(kind, frame, read, clean, tmp_path):
    path = tmp_path / f"data.{kind}"
    if kind == "xpt":
        pytest.importorskip("pyreadstat").write_xport(frame, str(path))
    elif kind == "dta":
        frame.astype({"ki67": "float32"}).to_stata(path)
    else:
        pytest.importorskip("pyarrow")
        frame.set_index("id").to_parquet(path)
    cohort = read(path)
    assert cohort.digest == clean.digest
    assert cohort.reading["covariates"] == []


def test_a_missing_reader_is_named_with_its_install_command(refusal, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "data.sas7bdat").write_bytes(b"\0" * 12 + b"\xc2\xea\x81\x60" + b"\0" * 300)
    message = refusal(tmp_path / "data.sas7bdat")
    assert "pyreadstat" in message
    assert 'pip install ".[formats]"' in message


def test_frames_of_any_types(frame, read, clean):
    before = frame.copy()
    for changed in (frame.convert_dtypes(), frame.astype("category"), frame.astype(object), frame.astype(str)):
        assert read(changed).digest == clean.digest
    assert read(frame.assign(day=pd.to_timedelta(frame["day"], unit="D")).rename(columns={"day": "time"})).digest == (
        clean.digest
    )
    pd.testing.assert_frame_equal(frame, before)


def test_the_only_sheet_with_data_is_found(workbook, read):
    assert read(workbook(Notes=[["About the study"]], Visits=VISITS)).reading["sheet"] == "Visits"


def test_two_sheets_with_data_need_a_choice(workbook, read, refusal):
    path = workbook(Old=VISITS[:2], New=VISITS)
    assert "--sheet" in refusal(path)
    assert "'Old', 'New'" in refusal(path, sheet="Newer")
    assert len(read(path, sheet="new").observations) == len(read(path, sheet=2).observations) == 2


def test_injections_on_a_second_sheet_share_the_calendar(workbook, read):
    day = datetime.datetime(2012, 2, 1)
    week = datetime.timedelta(7)
    visits = [["id", "date", "cd4"], [1, day + week, 200], [1, day + 2 * week, 300]]
    cohort = read(workbook(Visits=visits, Shots=[["id", "injection date", "dose"], ["1", day, 20]]), injections="Shots")
    assert cohort.observations["time"].tolist() == [7, 14]
    assert cohort.doses[["time", "amount"]].to_numpy().tolist() == [[0, 20]]


def test_a_cell_formatted_as_a_percentage_is_read_as_shown(workbook, read):
    path = workbook({"D2": "0.0%"}, Visits=[["id", "day", "cd4", "Ki67 %"], ["A", 0, 1000, 0.01234]])
    assert read(path).observations["value"].tolist() == pytest.approx([1000, 12.34])


def test_a_formula_without_a_value_is_not_silently_missing(workbook, read):
    assert "never computed" in read(workbook(Visits=[*VISITS, ["A", 14, "=C2*2"]])).warnings[0]


def test_text_dates_among_real_ones_are_refused(workbook, refusal):
    rows = [["id", "date", "cd4"], ["A", datetime.datetime(2012, 1, 2), 200], ["A", "14/02/2012", 300]]
    assert "swapped" in refusal(workbook(Visits=rows))


def test_a_workbook_that_unpacks_past_the_limit_is_refused_unopened(workbook, refusal, monkeypatch):
    path = workbook(Visits=VISITS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 2_000_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 1_000_000)
    assert "bytes unpacked" in refusal(path)


@pytest.mark.parametrize(
    ("limit", "words"),
    [("FILE_BYTES", "bytes"), ("ROWS", "rows"), ("COLUMNS", "columns"), ("CELLS", "cells"), ("SPAN_DAYS", "days")]
    + [("TIMES_PER_PATIENT", "visits")],
)
def test_limits(limit, words, inputs, refusal, monkeypatch):
    monkeypatch.setattr(limits, limit, 4)
    assert f"limit of 4 {words}" in refusal(inputs / "clean.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["", "\r\n", "\n\x1a"])
def test_short_files_keep_their_accents(encoding, ending, read):
    for name in ("É", "µ", "ÀÉÎ", "Œuvre", "Müller", "O’Neil", "€", "½", "Þór", "Zoé"):
        assert read(f"BMI,day,cd4,id\n21,0,200,{name}{ending}".encode(encoding)).patients == [name]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_be_on_the_last_line(encoding, read):
    text = "id,day,cd4,note\n" + "".join(f"A,{day},200,{'x' * 200}\n" for day in range(2000)) + "Zoé,0,200,\n"
    assert read(text.encode(encoding)).patients == ["A", "Zoé"]


def test_a_sas_file_may_be_in_utf_8(read, tmp_path):
    frame = pd.DataFrame({"id": ["Zoé", "µ"], "day": 0.0, "cd4": 200.0})
    pytest.importorskip("pyreadstat").write_xport(frame, str(tmp_path / "data.xpt"))
    assert read(tmp_path / "data.xpt").patients == ["Zoé", "µ"]


def test_xml_is_refused_by_name(refusal):
    assert "Prism" in refusal('<?xml version="1.0"?> / <GraphPadPrismFile><Title>Day</Title></GraphPadPrismFile>')


def test_a_row_of_data_is_not_taken_for_the_header(refusal):
    assert "The columns are 'mouse.id', 'organ', 'naive'" in refusal("mouse.id,organ,naive / k1,TH,1200 / k1,SP,5300")


def test_two_wide_sheets_need_a_choice(workbook, read, refusal):
    path = workbook(Old=[["day", "m1", "m2"], [0, 200, 300]], New=[["day", "m3", "m4"], [0, 400, 500]])
    assert "--sheet" in refusal(path, wide="cd4")
    assert read(path, wide="cd4", sheet="New").patients == ["m3", "m4"]
