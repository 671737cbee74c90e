"""A table with a row for each patient and a column for each visit."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from il7jax._data.dates import is_date
from il7jax._data.findings import Findings, counted, quoted, some
from il7jax._data.table import Cell, Column, Table
from il7jax._data.time_units import convert
from il7jax._data.units import SINCE_WORDS, TIME_WORDS
from il7jax._data.vocabulary import Vocabulary, key, words
from il7jax._data.wide.stacking import free_columns, output_held, stack
from il7jax._errors import InputError

_UNITS = TIME_WORDS | SINCE_WORDS
_UNIT = rf"(?P<unit>{'|'.join(_UNITS)})"
_NUMBER = r"(?P<number>[-−+]?\d+(?:[.,]\d+)?)"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<before>.*?)(?<![a-z]){_UNIT}[ _.=]*{_NUMBER}(?![a-z\d])(?P<after>.*)",
        rf"(?P<before>.*?)(?<![a-z\d])(?:t|x|time)?[ _=]*{_NUMBER}[ _.]*{_UNIT}(?![a-z\d])(?P<after>.*)",
        rf"(?P<before>|.*\D|.*\d[ _.]){_NUMBER}(?P<unit>)(?P<after>)",
    )
]
_FILLERS = re.compile(r"^[ _.,:=-]+|[ _.,:=(-]+$|^\)|(?:^|[ _.])(?:at|on|t|x|time)$", re.IGNORECASE)
_UNTIMED_VISITS = {"baseline", "base", "bl", "screening", "pre", "predose", "post", "final", "eot", "eos", "end"}


class _Visit(NamedTuple):
    """A header such as 'CD4 day 7': what was measured ("" if it does not say), the number or date, and its unit."""

    column: Column
    stem: str
    when: Cell
    unit: str | None


def stack_visits(table: Table, vocabulary: Vocabulary, findings: Findings) -> Table | None:
    """The long form of a table that lacks times or values, or None if it has no column for each visit either."""
    free = [column for column in free_columns(table, vocabulary) if _may_be_a_visit(column, vocabulary)]
    if numbered := _numbered_visits(free, vocabulary):
        return _stacked(table, None, numbered, vocabulary, findings)
    visits = _timed_visits(free, vocabulary)
    stacked = [visit.column for visit in visits]
    rest = [column for column in table.columns if column not in stacked]
    if not visits or not _hold_the_values(visits, rest, vocabulary):
        return None
    _refuse_strays(table, [column for column in free_columns(table, vocabulary) if column in rest], visits, vocabulary)
    if all(isinstance(visit.when, str) for visit in visits):
        return _stacked(table, "date", visits, vocabulary, findings)
    unit = _common_unit(table, visits, vocabulary)
    visits = [v._replace(when=convert(np.array(v.when, float), v.unit, unit).item()) for v in visits]
    return _stacked(table, unit or "time", visits, vocabulary, findings)


def _may_be_a_visit(column: Column, vocabulary: Vocabulary) -> bool:
    """Whether the header has no role, or has one only if its brackets are passed over, as 'CD4 (day 7)' has."""
    return not vocabulary.role_of(column.header) or _parse(column, _FORMS[:-1], vocabulary) is not None


def _hold_the_values(visits: list[_Visit], rest: list[Column], vocabulary: Vocabulary) -> bool:
    """Whether the measured values are in these visits' columns, which may otherwise be mere covariates."""
    values = {"dv", *vocabulary.outputs}
    if vocabulary.roles_in(visit.stem for visit in visits) & values:
        return True
    others = vocabulary.roles_in(column.header for column in rest)
    return not others & values and ("time" not in others or any(visit.unit for visit in visits))


def _numbered_visits(free: list[Column], vocabulary: Vocabulary) -> list[_Visit]:
    """The columns of a table such as 'day1, cd4_1, day2, cd4_2', in which each visit has a column for its time."""
    visits = _repeated([visit for column in free if (visit := _parse(column, _FORMS[-1:], vocabulary))], vocabulary)
    roles = vocabulary.roles_in(visit.stem for visit in visits)
    return visits if roles & {"time", "date"} and roles & {"dv", *vocabulary.outputs} else []


def _timed_visits(free: list[Column], vocabulary: Vocabulary) -> list[_Visit]:
    """The columns whose headers give the time of their visit."""
    visits = [visit for column in free if (visit := _parse(column, _FORMS, vocabulary))]
    visits = _repeated([visit._replace(stem=_FILLERS.sub("", visit.stem)) for visit in visits], vocabulary)
    # Where no header has a unit, 'titre_7' and 'Visit 2' are visits too, but 'CD8' never is.
    bare = not any(visit.unit for visit in visits)
    visits = [
        visit
        for visit in visits
        if visit.unit
        or not visit.stem
        or vocabulary.roles_in([visit.stem])
        or (bare and (_is_called_visit(visit) or re.search(r"[ _.]-?\d+$", visit.column.header)))
    ]
    # In 'Day-0, Day-7' the hyphen is no minus sign, but in 'Day-7, Day0' it is.
    if all(isinstance(visit.when, float) and re.search(r"[^\W_]-\d", visit.column.header) for visit in visits):
        visits = [visit._replace(when=abs(float(str(visit.when)))) for visit in visits]
    return visits if len({(visit.when, visit.unit) for visit in visits}) > 1 else []


def _parse(column: Column, forms: list[re.Pattern[str]], vocabulary: Vocabulary) -> _Visit | None:
    if is_date(column.header):
        return _Visit(column, "", column.header, None)
    # A name such as CD4 or Ki67 ends in a number of its own.
    name = max(
        (name for name in vocabulary.outputs if column.header.lower().startswith(name.lower())), key=len, default=""
    )
    name = name if name[-1:].isdigit() else ""
    rest = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.header[len(name) :][:200])
    match = next(filter(None, (form.fullmatch(rest) for form in forms)), None)
    if match is None:
        return None
    before, number = match["before"], match["number"]
    if not match["unit"] and before[-1:] in ("-", "−"):
        before, number = before[:-1], f"-{number}"
    elif not match["unit"] and (decimal := re.fullmatch(r"(|.*\D)(\d+)[.,]", before)):
        before, number = decimal[1], f"{decimal[2]}.{number}"
    stem = f"{(column.header[: len(name)] + before).rstrip(' _.(')} {match['after'].lstrip(' _.)')}".strip()
    when = float(number.replace("−", "-").replace(",", "."))
    return _Visit(column, stem if key(stem) else "", when, _UNITS.get(match["unit"].lower()))


def _is_called_visit(visit: _Visit) -> bool:
    return bool({"v", "vis", "visit"} & set(words(visit.stem)))


def _repeated(visits: list[_Visit], vocabulary: Vocabulary) -> list[_Visit]:
    """Without the covariates that were recorded once, such as 'weight day 0'."""
    stems = [key(visit.stem) for visit in visits]
    return [v for v in visits if stems.count(key(v.stem)) > 1 or not v.stem or vocabulary.roles_in([v.stem])]


def _refuse_strays(table: Table, rest: list[Column], visits: list[_Visit], vocabulary: Vocabulary) -> None:
    """Refuse a column such as 'Baseline', 'cd4_last' or 'Day 7 again': a visit that would become a covariate."""
    stems = {key(visit.stem) for visit in visits}
    of_values = tuple(stem for stem in stems if vocabulary.roles_in([stem]) & {"dv", *vocabulary.outputs})
    for column in rest:
        name = key(column.header)
        untimed = any(name.replace(word, "", 1) in stems for word in _UNTIMED_VISITS & set(words(column.header)))
        timed = _FORMS[0].fullmatch(column.header[:200])
        unlike = "" in stems and timed is not None and not timed["before"]
        if untimed or unlike or (key(re.split("[ _.]", column.header)[0]) in of_values):
            raise InputError(
                f"{table.name} is a wide table, with a column for each visit, and {quoted(column.header)} may be one "
                f'too. Write it like {quoted(visits[0].column.header)}, or use --as-covariate "{column.header}".'
            )


def _common_unit(table: Table, visits: list[_Visit], vocabulary: Vocabulary) -> str | None:
    """The unit for all the visits' times. Numbers that may only count the visits are refused."""
    options = vocabulary.options
    units = {visit.unit for visit in visits}
    start = f"{table.name} looks like a wide table, with a column for each visit"
    headers = some([visit.column.header for visit in visits])
    if any(isinstance(visit.when, str) for visit in visits) or (None in units and len(units) > 1):
        raise InputError(f"{start}, but only some of these name a unit of time: {headers}. Write them all alike.")
    if len(units) > 1:
        if unit := options.time_unit or vocabulary.schema.time_unit:
            return unit
        raise InputError(f"{start}, in several units: {headers}. Choose the one to convert them to, with --time-unit.")
    numbers = sorted({float(str(visit.when)) for visit in visits})
    counting = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    if units == {None} and any(map(_is_called_visit, visits)):
        raise InputError(f"{start}, but {headers} give no times. Put those in the headers, as in 'day 7'.")
    if units == {None} and counting and not (options.time_unit or options.wide or vocabulary.schema.timeless):
        raise InputError(
            f"{start}, but {headers} may only number the visits. Put the times in the headers, as in 'day 7'. "
            "If these numbers are the times, give their unit with --time-unit."
        )
    return units.pop()


def _stacked(
    table: Table, time_header: str | None, visits: list[_Visit], vocabulary: Vocabulary, findings: Findings
) -> Table:
    places = list(dict.fromkeys(visit.when for visit in visits))
    groups: dict[str, list[Column | None]] = defaultdict(lambda: [None] * len(places))
    spellings: dict[str, str] = {}
    for visit in visits:
        stem = visit.stem or output_held(table, vocabulary, "visit")
        group = groups[spellings.setdefault(key(stem), stem)]
        if twin := group[places.index(visit.when)]:
            raise InputError(
                f"{table.name} is a wide table, but {quoted(twin.header)} and {quoted(visit.column.header)} are for "
                "the same visit. Put replicates on rows of their own, with the same id."
            )
        group[places.index(visit.when)] = visit.column
    findings.notes.append(
        f"{table.name} is a wide table, with {some(list(groups))} at {counted(len(places), 'visit')}."
    )
    return stack(table, (time_header, places) if time_header else None, groups)
