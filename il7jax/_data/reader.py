"""From a source to a cohort. The command line, the API and DataFrames all come through here."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.cohort import DOSE_COLUMNS, OBSERVATION_COLUMNS, Cohort
from il7jax._data.covariates import read_covariates
from il7jax._data.doses import read_amounts, read_doses
from il7jax._data.events import read_kinds, refuse_unimplemented, warn_of_returning_ids
from il7jax._data.fields import Fields
from il7jax._data.findings import Findings, counted, some
from il7jax._data.formats.source import load_table
from il7jax._data.layout import find_layout
from il7jax._data.observations import read_observations
from il7jax._data.options import ReadOptions, Source, make_options
from il7jax._data.records import Records, join, repeats, sort, take
from il7jax._data.schema import Schema
from il7jax._data.table import Table
from il7jax._data.tidy import tidy
from il7jax._data.timeline import align, check_extent, check_time_changes, number_patients
from il7jax._data.times import Times, read_times
from il7jax._data.vocabulary import Vocabulary
from il7jax._errors import InputError


class _Content(NamedTuple):
    """What one table's cells hold. `observations` is empty for a table of injections."""

    observations: Records
    amounts: np.ndarray
    times: Times


class _Study(NamedTuple):
    """The study, with patients as places in `ids`. `visits` are the main table's rows that have an id and a time."""

    ids: pd.Index
    unit: str | None
    observations: Records
    doses: Records
    visits: Records


def read_cohort(source: Source, schema: Schema, **options: Any) -> Cohort:
    """Read a study from a file or a DataFrame. `ReadOptions` lists the options.

    Raises:
        InputError: with all the problems in the headers or, if those are sound, all the problems in the cells.
    """
    findings = Findings()
    tables = _open_tables(source, schema, make_options(options), findings)
    findings.stop_on_problems()
    study = _read_study(tables)
    findings.stop_on_problems()
    cohort = _assemble(tables, _without_unobserved(tables[0], study))
    suspicions = schema.suspicions(cohort) if schema.suspicions else []
    return replace(cohort, warnings=(*findings.warnings, *suspicions))


def _open_tables(source: Source, schema: Schema, options: ReadOptions, findings: Findings) -> list[Fields]:
    vocabularies = [Vocabulary(schema, options)]
    tables = [_open(source, options.sheet, vocabularies[0], findings)]
    if (second := options.injections) is not None:
        vocabularies.append(Vocabulary(schema, options, for_doses=True))
        if isinstance(second, str) and "sheet" in tables[0].how and not os.path.isfile(second):
            tables.append(_open(source, second, vocabularies[1], findings))
        else:
            tables.append(_open(second, None, vocabularies[1], findings))
    return [
        Fields(table, find_layout(table, tables, vocabulary, findings), vocabulary, findings)
        for table, vocabulary in zip(tables, vocabularies, strict=True)
    ]


def _open(source: Source, sheet: str | int | None, vocabulary: Vocabulary, findings: Findings) -> Table:
    table = tidy(load_table(source, sheet, vocabulary, findings), vocabulary, findings)
    if not len(table):
        raise InputError(f"{table.name} has no row of data under its header. Export it again.")
    return table


def _read_study(tables: list[Fields]) -> _Study:
    ids, patients = number_patients(tables)
    contents = [_read_content(fields, rows) for fields, rows in zip(tables, patients, strict=True)]
    times, unit = align(tables, patients, [content.times for content in contents])
    doses = read_doses(tables[-1], contents[-1].amounts, patients[-1], times[-1], unit)
    visits = {"row": np.arange(len(tables[0])), "patient": patients[0], "time": times[0].values}
    placed = (visits["patient"] >= 0) & ~np.isnan(visits["time"])
    observations = take(contents[0].observations, placed[contents[0].observations["row"]])
    observations |= take(visits, observations["row"])
    check_time_changes(tables[0], observations)
    events = join([{name: part[name] for name in ("patient", "time")} for part in (observations, doses)])
    check_extent(tables[0], events, ids, unit)
    return _Study(ids, unit, observations, doses, take(visits, placed))


def _read_content(fields: Fields, patients: np.ndarray) -> _Content:
    kinds = read_kinds(fields)
    refuse_unimplemented(fields, patients, kinds)
    amounts = read_amounts(fields, kinds)
    needed, observations = amounts > 0, {}
    if not fields.vocabulary.for_doses:
        observations = read_observations(fields, kinds, needed & (fields.options.dose_time is None))
        needed[observations["row"]] = True
    why = "is not an id. Each row needs one, in printable characters: unmerge the cells and fill the id down."
    fields.refuse(fields["id"], needed & (patients < 0), why)
    times = read_times(fields, patients, needed)
    fields.warn(~needed & np.isnan(times.values), "skipped, with neither a time nor a value.")
    if fields.layout.events:
        warn_of_returning_ids(fields, patients)
    return _Content(observations, amounts, times)


def _without_unobserved(fields: Fields, study: _Study) -> _Study:
    observed = np.bincount(study.observations["patient"], minlength=len(study.ids)) > 0
    if not observed.any():
        raise InputError(f"{fields.table.name} has no row with a value of {' or '.join(fields.schema.outputs)}.")
    listed = np.union1d(study.visits["patient"], study.doses["patient"])
    if len(empty := listed[~observed[listed]]):
        fields.findings.warnings.append(
            f"Left out {counted(len(empty), 'patient')} with no counts or other values: {some(study.ids[empty])}."
        )
    doses, visits = (take(part, observed[part["patient"]]) for part in (study.doses, study.visits))
    return study._replace(doses=doses, visits=visits)


def _assemble(tables: list[Fields], study: _Study) -> Cohort:
    main = tables[0]
    ordered = main.layout.events and len(tables) == 1 and main.options.dose_time is None
    after = _after_dose(study) if ordered else np.zeros(len(study.observations["row"]), bool)
    # Sorted down to the value, so that the order of the rows leaves no trace.
    seen = sort(
        study.observations | {"after_dose": after}, "patient", "time", "after_dose", "output", "value", "censor"
    )
    _warn_of_duplicates(main, seen, study.ids)
    seen |= {"output": pd.Index(main.schema.outputs).take(seen["output"])}
    observations, doses = (
        pd.DataFrame({"id": study.ids.take(part["patient"])} | {name: part[name] for name in columns[1:]})
        for part, columns in ((seen, OBSERVATION_COLUMNS), (study.doses, DOSE_COLUMNS))
    )
    return Cohort(observations, doses, read_covariates(main, study.visits, study.ids), _describe(tables, study))


def _after_dose(study: _Study) -> np.ndarray:
    """Whether a dose at each observation's time is on an earlier row. On the same row, the sample comes first."""
    count = len(study.observations["row"])
    events = join(
        [{name: part[name] for name in ("patient", "time", "row")} for part in (study.observations, study.doses)]
    )
    events = sort(events | {"place": np.arange(len(events["row"]))}, "patient", "time", "row")
    is_dose = events["place"] >= count
    before: np.ndarray = np.cumsum(is_dose) - is_dose
    at_start = np.maximum.accumulate(np.where(repeats(events, "patient", "time"), 0, before))
    after = np.empty(len(is_dose), bool)
    after[events["place"]] = before > at_start
    return after[:count]


def _warn_of_duplicates(fields: Fields, seen: Records, ids: pd.Index) -> None:
    again = repeats(seen, "patient", "time", "after_dose", "output")
    rows = np.isin(np.arange(len(fields)), seen["row"][again | np.roll(again, -1)])
    fields.warn(rows, "duplicate values of one output for one patient and time. All were kept, as replicates.")
    spellings = pd.Series(ids.str.casefold()).duplicated(keep=False).to_numpy()
    if spellings.any():
        fields.findings.warnings.append(f"Ids that differ only in case are different patients: {some(ids[spellings])}.")


def _describe(tables: list[Fields], study: _Study) -> dict[str, Any]:
    """How the source was read. A row is unused if it gave neither an observation nor a dose."""
    main = tables[0]
    used = [np.zeros(len(fields), bool) for fields in tables]
    used[0][study.observations["row"]] = True
    used[-1][study.doses["row"]] = True
    units = {role: next(iter(known)) for role, known in main.schema.units.items()}
    return _describe_table(main) | {
        **({"injections": _describe_table(tables[1])} if len(tables) > 1 else {}),
        "covariates": list(main.layout.covariates),
        "outputs": list(main.schema.outputs),
        "units": {"time": study.unit} | units,
        "rows": sum(len(fields) + fields.table.skipped for fields in tables),
        "unused_rows": sum(int((~rows).sum()) for rows in used) + sum(fields.table.skipped for fields in tables),
        "notes": list(main.findings.notes),
    }


def _describe_table(fields: Fields) -> dict[str, Any]:
    return {
        "source": fields.table.name,
        **fields.table.how,
        "layout": "event table" if fields.layout.events else "visit table",
        "columns": {role: column.label for role, column in fields.layout.roles.items()},
    }
