"""From a source to a cohort. The command line, the API and DataFrames all come through here."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.clocks import with_plain_clocks
from il7jax._data.cohort import Cohort
from il7jax._data.columns import DOSE_COLUMNS, DOSE_EXTRAS, OBSERVATION_COLUMNS
from il7jax._data.covariates import read_covariates
from il7jax._data.doses import Given, read_doses, read_given
from il7jax._data.doubts import refuse_doubtful_columns
from il7jax._data.dropping import drop_rows
from il7jax._data.events import (
    read_kinds,
    refuse_marked_ids,
    refuse_switched_compartments,
    refuse_unimplemented,
    warn_of_returning_ids,
)
from il7jax._data.fields import Fields
from il7jax._data.findings import Findings, counted, some
from il7jax._data.formats.source import load_table
from il7jax._data.layout import find_layout
from il7jax._data.missing import without_codes
from il7jax._data.observations import read_observations
from il7jax._data.options import ReadOptions, Source, make_options
from il7jax._data.records import Records, join, repeats, sort, take
from il7jax._data.resets import implied_resets, read_shifts
from il7jax._data.schema import Schema
from il7jax._data.table import Table
from il7jax._data.tidy import tidy
from il7jax._data.timeline import align, check_extent, check_time_changes, number_patients
from il7jax._data.times import Times, read_times
from il7jax._data.vocabulary import Vocabulary
from il7jax._data.wide import as_long
from il7jax._errors import InputError


class _Content(NamedTuple):
    """What one table's cells hold. `observations` is empty for a table of injections."""

    observations: Records
    given: Given
    times: Times


class _Study(NamedTuple):
    """A study before it becomes a `Cohort`. Each `patient` column holds indices into `ids`.

    `visits` are the main table's rows that have an id and a time.
    """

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
    refuse_doubtful_columns(tables, study.observations, study.doses, study.visits, study.unit)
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
    if not vocabulary.for_doses:
        table = drop_rows(table, vocabulary.options, findings)
    table = without_codes(table, vocabulary)
    if not vocabulary.for_doses:
        table = as_long(table, vocabulary, findings)
    return with_plain_clocks(table, vocabulary)


def _read_study(tables: list[Fields]) -> _Study:
    ids, patients = number_patients(tables)
    contents = [_read_content(fields, rows) for fields, rows in zip(tables, patients, strict=True)]
    times, unit = align(tables, patients, [content.times for content in contents])
    if tables[0].layout.events:
        contents[0] = _with_implied_resets(tables[0], patients[0], contents[0])
    shifts = read_shifts(tables[0], patients[0], times[0].values, contents[0].given.reset)
    if shifts.any():
        times[0] = times[0]._replace(values=np.where(shifts > 0, (times[0].values + shifts).round(10), times[0].values))
    doses = read_doses(tables[-1], contents[-1].given, patients[-1], times[-1], unit)
    if shifts.any():
        doses["shift"] = shifts[doses["row"]] * doses["reset"]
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
    given = read_given(fields, kinds)
    needed, observations = given.rows, {}
    if not fields.vocabulary.for_doses:
        observations = read_observations(fields, kinds, needed & (fields.options.dose_time is None))
        needed[observations["row"]] = True
    why = "is not an id. Each row needs one, in printable characters: unmerge the cells and fill the id down."
    fields.refuse(fields["id"], needed & (patients < 0), why)
    times = read_times(fields, patients, needed, kinds.reset)
    fields.warn(~needed & np.isnan(times.values), "skipped, with neither a time nor a value.")
    if fields.layout.events:
        refuse_unimplemented(fields)
        refuse_switched_compartments(fields, given.amounts > 0)
        refuse_marked_ids(fields, needed)
        warn_of_returning_ids(fields, patients)
    return _Content(observations, given, times)


def _with_implied_resets(fields: Fields, patients: np.ndarray, content: _Content) -> _Content:
    """Add the resets that are implied where time starts again with a new occasion.

    A reset needs a clear place among the doses and samples. It has none on a row that holds both a sample and a dose,
    or when the doses or their times are given outside the table.
    """
    given, unfit = content.given, np.zeros(len(fields), bool)
    unfit[content.observations["row"]] = given.rows[content.observations["row"]]
    unfit |= fields.options.injections is not None or fields.options.dose_time is not None
    implied = implied_resets(fields, patients, content.times.values, unfit)
    return content._replace(given=given._replace(reset=given.reset | (implied & ~unfit)))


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
    main, seen, doses = tables[0], study.observations, study.doses
    ordered = main.layout.events and len(tables) == 1 and main.options.dose_time is None
    turns = _turns(study) if ordered else _Turns(np.zeros(len(seen["row"]), np.int64), None)
    seen = seen | {"turn": turns.samples, "after_dose": turns.samples > 0}
    # Sorting by the value too makes the cohort independent of the order of the source's rows.
    seen = sort(seen, "patient", "time", "turn", "output", "value", "censor")
    _warn_of_duplicates(main, seen, study.ids)
    seen |= {"output": pd.Index(main.schema.outputs).take(seen["output"])}
    covariates, own = read_covariates(main, study.visits, study.ids, doses if ordered else None)
    extras = {name: doses[name] for name in DOSE_EXTRAS if name in doses and doses[name].any()}
    extras |= {"target": doses["target"]} if "target" in doses else {}
    if own and len(np.unique(doses["row"])) < len(doses["row"]):
        extras["series"] = pd.factorize(doses["row"])[0].astype(np.int64)

    def frame(part: Records, columns: tuple[str, ...]) -> pd.DataFrame:
        return pd.DataFrame({"id": study.ids.take(part["patient"])} | {name: part[name] for name in columns[1:]})

    observations, given = frame(seen, OBSERVATION_COLUMNS), frame(doses, DOSE_COLUMNS).assign(**extras, **own)
    if turns.doses is not None:
        observations["turn"], given["turn"] = seen["turn"], turns.doses
    return Cohort(observations, given, covariates, _describe(tables, study))


class _Turns(NamedTuple):
    """For each sample and dose, the number of doses at its time that are on earlier rows.

    `doses` is None if it is enough to know which samples follow a dose.
    """

    samples: np.ndarray
    doses: np.ndarray | None


def _turns(study: _Study) -> _Turns:
    """Find the order of the samples and doses that share a time, from the order of their rows.

    Within one row, a sample comes before a dose but after a reset.
    """
    count = len(study.observations["row"])
    events = join(
        [{name: part[name] for name in ("patient", "time", "row")} for part in (study.observations, study.doses)]
    )
    events["row"] = 2 * events["row"] - np.append(np.zeros(count, bool), study.doses["reset"])
    events = sort(events | {"place": np.arange(len(events["row"]))}, "patient", "time", "row")
    is_dose = events["place"] >= count
    before: np.ndarray = np.cumsum(is_dose) - is_dose
    same_time = repeats(events, "patient", "time")
    earlier = before - np.maximum.accumulate(np.where(same_time, 0, before))
    turns = np.empty(len(is_dose), np.int64)
    turns[events["place"]] = earlier
    # The order of two doses matters if a sample lies between them, or if one may undo the other.
    second = is_dose & (earlier > 0)
    undoing = study.doses["reset"].any() or study.doses["steady"].any()
    matters = second.any() and (undoing or (second & ~np.roll(is_dose, 1)).any())
    return _Turns(turns[:count], turns[count:]) if matters else _Turns(np.minimum(turns[:count], 1), None)


def _warn_of_duplicates(fields: Fields, seen: Records, ids: pd.Index) -> None:
    again = repeats(seen, "patient", "time", "turn", "output")
    rows = np.isin(np.arange(len(fields)), seen["row"][again | np.roll(again, -1)])
    fields.warn(rows, "duplicate values of one output for one patient and time. All were kept, as replicates.")
    spellings = pd.Series(ids.str.casefold()).duplicated(keep=False).to_numpy()
    if spellings.any():
        fields.findings.warnings.append(f"Ids that differ only in case are different patients: {some(ids[spellings])}.")
    if fields.layout.events:
        numbers = pd.Series(pd.to_numeric(ids, errors="coerce"))
        if (equal := (numbers.duplicated(keep=False) & numbers.notna()).to_numpy()).any():
            fields.findings.warnings.append(
                f"Ids that are one number, as NONMEM reads them, are different patients here: {some(ids[equal])}."
            )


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
        **({"missing": list(main.options.missing)} if main.options.missing else {}),
    }


def _describe_table(fields: Fields) -> dict[str, Any]:
    return {
        "source": fields.table.name,
        **fields.table.how,
        "layout": "event table" if fields.layout.events else "visit table",
        "columns": {role: column.label for role, column in fields.layout.roles.items()},
    }
