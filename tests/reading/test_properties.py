"""A random study reads back from any form, and a mangled file never gives a traceback."""

import contextlib
import csv
import datetime
import io
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from il7jax._errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

seeded = settings(
    max_examples=50, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

SAMPLES = [path.read_bytes()[:6000] for path in sorted((Path(__file__).parents[1] / "data/inputs/same").iterdir())]
HEADERS = [
    ("id", "Patient", "SUBJECT ID"),
    ("cd4", "CD4 (cells/µL)", "CD4_count"),
    ("ki67", "Ki-67", "KI67 [cells/mm3]"),
    ("dose", "Dose (µg/kg)"),
]
TIMES = {
    "day": str,
    "Time (weeks)": lambda day: f"{day / 7:.10f}",
    "Month": lambda day: f"{day / 30.4375:.10f}",
    "date": lambda day: (datetime.date(2011, 4, 13) + datetime.timedelta(day)).isoformat(),
    "Visit date": lambda day: (datetime.date(2011, 4, 13) + datetime.timedelta(day)).strftime("%d/%m/%Y"),
}
ROLES = (
    "id time day date cd4 ki67 ki67% dose amt dv dvid evid mdv cmt rate tinf addl ii cens limit cycle injection ss x"
)
CELLS = ["", ".", "0", "1", "2", "7", "200", "-1", "0.5", "1,234", "<5", "1e99", "1e-320", "x", "12:30", "2012-01-13"]


@st.composite
def studies(draw):
    """Rows of id, day, cd4, ki67 and dose. Each patient starts on day 0, and ends on a visit without a dose."""
    counts = st.integers(1, 30_000).map(lambda tenths: tenths / 10)
    rows = []
    for patient in draw(st.sets(st.sampled_from(["01", "1", "NA", "P 7", "Zoé", "a,b", "a;b"]), min_size=1)):
        days = [0, *sorted(draw(st.sets(st.integers(1, 900), max_size=4)))]
        for day in days:
            dose = None if day == days[-1] else draw(st.sampled_from([None, 10, 20]))
            rows.append((patient, day, draw(counts), draw(st.none() | counts), dose))
    return rows


def as_number(value, decimal, thousands, missing):
    if value is None:
        return missing
    return f"{value:,.1f}".translate(str.maketrans({",": thousands, ".": decimal}))


@seeded
@given(studies(), st.data())
def test_a_visit_table_reads_back_from_any_form(read, assert_same, rows, data):
    def pick(options):
        return data.draw(st.sampled_from(options))

    decimal, thousands = pick([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")])
    time, missing = pick(list(TIMES)), pick(["NA", ".", "n/a", "NaN"])
    lines = [[pick(HEADERS[0]), time, *map(pick, HEADERS[1:])]]
    for patient, day, *values in data.draw(st.permutations(rows)):
        lines.append([patient, TIMES[time](day), *(as_number(x, decimal, thousands, missing) for x in values)])
    order = data.draw(st.permutations(range(5)))
    text = io.StringIO(pick(["", "IL-7 study, part 2\n\n", "# exported\n"]))
    text.seek(0, io.SEEK_END)
    writer = csv.writer(text, delimiter=pick(",;\t| "), lineterminator=pick(["\n", "\r\n"]), quoting=pick([0, 1]))
    writer.writerows([line[i] for i in order] for line in lines)
    cohort = read(text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    assert_same(cohort, read(pd.DataFrame(rows, columns=["id", "day", "cd4", "ki67", "dose"])))
    counts = cohort.observations.query("output == 'cd4'")[["id", "time", "value"]]
    assert list(counts.itertuples(index=False, name=None)) == sorted(row[:3] for row in rows)


@seeded
@given(studies(), st.sampled_from([0, "."]), st.sampled_from([[], ["EVID"], ["MDV"], ["EVID", "MDV"]]))
def test_an_event_table_gives_the_same_study(read, rows, filler, dropped):
    events = []
    for patient, day, cd4, ki67, dose in rows:
        events += [(patient, day, filler, x, code, 0, 0) for code, x in ((1, cd4), (2, ki67)) if x]
        events += [(patient, day, dose, filler, filler, 1, 1)] if dose else []
    table = pd.DataFrame(events, columns=["#ID", "TIME", "AMT", "DV", "DVID", "EVID", "MDV"]).drop(columns=dropped)
    visits = pd.DataFrame(rows, columns=["id", "day", "cd4", "ki67", "dose"])
    assert read(table.to_csv(index=False).encode()).digest == read(visits).digest


@settings(seeded, max_examples=300)
@given(st.sampled_from(SAMPLES), st.data())
def test_a_mangled_file_gives_a_result_or_a_message(read, sample, data):
    pieces = st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b"\r", b"#", b" ", *map(str.encode, CELLS)])
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(sample)))
        sample = sample[:start] + data.draw(pieces) + sample[start + data.draw(st.sampled_from([0, 1, 9, 9999])) :]
    with contextlib.suppress(InputError):
        read(sample)


@settings(seeded, max_examples=300)
@given(st.lists(st.sampled_from(ROLES.split()), max_size=5), st.sampled_from(["cd4", "dv"]), st.data())
def test_any_cells_under_any_headers_give_a_result_or_a_message(read, extra, value, data):
    headers = list(dict.fromkeys(["id", *([] if {"day", "date"} & set(extra) else ["time"]), value, *extra]))
    row = st.lists(st.sampled_from(CELLS), min_size=len(headers), max_size=len(headers))
    frame = pd.DataFrame(data.draw(st.lists(row, max_size=4)), columns=headers)
    options = data.draw(st.sampled_from([{}, {}, {"dose_time": 0}, {"injections": frame}, {"codes": {"cd4": 2}}]))
    with contextlib.suppress(InputError):
        read(frame, **options)
