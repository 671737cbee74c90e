"""Giving each column of a table its role, or saying which option would."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations

from il7jax._data.findings import Findings, quoted, some
from il7jax._data.marks import side_named
from il7jax._data.numerals import is_missing, is_set
from il7jax._data.table import Column, Table, as_text, header_text
from il7jax._data.vocabulary import PERCENT, Vocabulary, bare_key, key, says_percent, time_unit_in

_EVENT_MARKS = ("dv", "dvid", "evid", "mdv", "addl")
_EVENT_ROLES = ("cmt", "adm", "rate", "tinf", "ii", "cens", "limit", "ss")
_RESERVED_NAMES = {
    "id": ("id", "usubjid"),
    "time": ("time", "afrlt"),
    "dose": ("amt",),
    "dv": ("dv",),
    "blq": ("blqfl",),
    "lloq": ("alloq", "lloq"),
    "alq": ("alqfl",),
    "uloq": ("auloq", "uloq"),
    "tinf": ("tinf", "dur"),
}
"""NONMEM's and CDISC's own headers for each role. In an event table, the first one present takes the role."""
_CDISC_ENDPOINTS = ("dvidn", "paramcd", "paramn")
_EXAMPLES = {"id": "id, patient or subject", "time": "day, week, time or date", "dose": "dose or amt"}
_CLOCK = re.compile(r"\d+:\d\d")
_HOUR_OF_DAY = re.compile(r"([01]?\d|2[0-3])?([:.,]\d.*)?|24:00(:00)?")
DATE_ORDERS = {"dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}


@dataclass(frozen=True)
class Layout:
    """The column of each role, the other columns by name, and whether the rows are NONMEM or Monolix events."""

    roles: dict[str, Column]
    covariates: dict[str, Column]
    events: bool


def find_layout(table: Table, tables: list[Table], vocabulary: Vocabulary, findings: Findings) -> Layout:
    """Match the columns of one of the study's tables to their roles. What is missing or ambiguous is a finding."""
    headers = {key(column.header) for other in tables if other is not table for column in other.columns}
    return _Matcher(table, headers, vocabulary, findings).match()


def holds_hours_of_day(column: Column) -> bool:
    """Whether every cell could be a time of day, as 8:30 and 8.5 could."""
    return all(is_missing(cell) or _HOUR_OF_DAY.fullmatch(as_text(cell)) for cell in column.cells)


def holds_clock_times(column: Column) -> bool:
    """Whether some cell is a time such as 8:30."""
    return any(isinstance(cell, str) and _CLOCK.match(cell) for cell in column.cells)


def column_option(role: str, header: str) -> str:
    """The option that gives a column a role."""
    return f'--column {role}="{header}"'


def _cure_for_day_and_hour(rivals: list[tuple[str, Column]]) -> str:
    """Extra advice for when two columns compete to be the time, and may really be a day and an hour of that day."""
    for (role, day), (_, hour) in permutations(rivals[:2]):
        is_day = role == "date" or time_unit_in(day.label) == "day"
        if is_day and time_unit_in(hour.label) in (None, "hour") and holds_hours_of_day(hour):
            both = f"{column_option('date', day.header)} {column_option('time', hour.header)}"
            return f" If {quoted(hour.header)} is the hour of that day, use {both}."
    return ""


class _Matcher:
    def __init__(self, table: Table, elsewhere: set[str], vocabulary: Vocabulary, findings: Findings) -> None:
        self.table, self.elsewhere, self.vocabulary, self.findings = table, elsewhere, vocabulary, findings
        self.schema, self.options = vocabulary.schema, vocabulary.options
        self.main = not vocabulary.for_doses
        self.chosen: dict[str, Column] = {}
        self.found: dict[str, list[Column]] = defaultdict(list)

    def match(self) -> Layout:
        ignored = self._all_named(self.options.ignore, "--ignore")
        kept_out = self._all_named(self.options.as_covariate, "--as-covariate") if self.main else []
        kept_out += [c for c in self.table.columns if key(c.header) in map(key, self.schema.durations)]
        self._choose()
        for column in self.table.columns:
            role = self.vocabulary.role_of(column.label) or self._role_despite_unit(column)
            # CMT may say which output a row measures, and still say where a dose goes.
            taken = [other for chosen, other in self.chosen.items() if (chosen, role) != ("dvid", "cmt")]
            if role and role not in self.chosen and column not in (*ignored, *kept_out, *taken):
                self.found[role].append(column)
        self._drop_unused_flags()
        self._settle_values()
        events = any(role in self.found or role in self.chosen for role in _EVENT_MARKS)
        events |= any(bare_key(column.header) == "amt" for column in self._candidates("dose"))
        if events:
            self._settle_cdisc([column for column in self.table.columns if column not in (*ignored, *kept_out)])
        self._settle_time(events)
        roles = self._one_each(events) | self.chosen
        self._require(roles)
        rest = [column for column in self.table.columns if column not in (*ignored, *roles.values())]
        self._refuse_near_misses(roles, [column for column in rest if column not in kept_out])
        return Layout(roles, self._named_apart(rest), events)

    def _problem(self, text: str) -> None:
        self.findings.problems.append(f"{self.table.name}: {text}")

    def _headers(self) -> str:
        return f"The columns are {some([column.header for column in self.table.columns], most=20)}."

    def _candidates(self, role: str) -> list[Column]:
        return [self.chosen[role]] if role in self.chosen else self.found.get(role, [])

    def _named(self, header: str, option: str) -> list[Column]:
        """The columns that an option names. With a second table, a header need be in only one of the two."""
        exact = [column for column in self.table.columns if column.header == header_text(header)]
        columns = exact or [column for column in self.table.columns if key(column.header) == key(header) != ""]
        if self.main and not columns and key(header) not in self.elsewhere:
            self._problem(f"{option} names {quoted(header)}, but there is no such column. {self._headers()}")
        return columns

    def _all_named(self, headers: Iterable[str], option: str) -> list[Column]:
        return [column for header in headers for column in self._named(header, option)]

    def _choose(self) -> None:
        for role, header in self.vocabulary.chosen.items():
            columns = self._named(header, f"--column {role}")
            if len(columns) > 1:
                self._problem(f"{len(columns)} columns are called {quoted(header)}. Rename all but one.")
            if columns:
                percent = role in self.schema.percent_of and says_percent(columns[0].label)
                self.chosen[role + PERCENT * percent] = columns[0]
        # A dose column may be its own injection flag: that says that every dose in it was given.
        taken = [column for role, column in self.chosen.items() if role != "injection"]
        for column in dict.fromkeys(column for column in taken if taken.count(column) > 1):
            self._problem(f"--column gives {quoted(column.header)} more than one role. Choose one.")
        flag = self.chosen.get("injection")
        if flag and "dose" not in self.chosen and self.vocabulary.role_of(flag.label) == "dose":
            self.chosen["dose"] = flag

    def _role_despite_unit(self, column: Column) -> str | None:
        """The role of a column by its header alone, ignoring the row of units, which may hold any word under an id.

        It is None for a role whose units the model lists, since there the unit matters.
        """
        role = self.vocabulary.role_of(column.header) if column.unit else None
        return None if role in self.schema.units else role

    def _drop_unused_flags(self) -> None:
        """Leave a flag that is never set as a covariate, and likewise a limit at which nothing is marked."""
        for role in ("ss", "blq", "alq"):
            if not any(is_set(cell) for column in self.found.get(role, []) for cell in column.cells):
                self._drop([role])
        values = [column for role in ("dv", *self.vocabulary.outputs) for column in self._candidates(role)]
        for censor, flag, limit in ((1, "blq", "lloq"), (-1, "alq", "uloq")):
            cells = (cell for column in values for cell in column.cells)
            if limit in self.found and not (self._candidates(flag) or censor in map(side_named, cells)):
                self._drop([limit])

    def _settle_cdisc(self, columns: list[Column]) -> None:
        """Apply the conventions of a CDISC ADPPK table: AFRLT is the time, and PARAMCD may name the outputs."""
        headers = {key(column.header): column for column in columns}
        if "afrlt" not in headers:
            return
        if headers["afrlt"] in self._candidates("time"):
            self._drop(["date"])
        endpoints = [headers[name] for name in _CDISC_ENDPOINTS if name in headers]
        if endpoints and self.main and not self._candidates("dvid"):
            self.found["dvid"] = endpoints[:1]

    def _settle_values(self) -> None:
        """Values come from one DV column, or from one column for each output, as a count or as a percentage."""
        outputs = self.vocabulary.outputs
        if not self.main:
            self._drop([*outputs, "dv"])
            return
        for name in self.schema.percent_of:
            self._either([name], [name + PERCENT])
        wide = [role for role in outputs if self._candidates(role)]
        if wide and not any(key(column.header) == "dv" for column in self.found.get("dv", [])):
            self._drop(["dv"])  # Beside a named output, a column called 'y' or 'value' is something else.
        self._either(["dv"], wide)

    def _settle_time(self, events: bool) -> None:
        """Decide whether the date and the time are used together, or only one of them is.

        They are used together if the time is a time of day. Otherwise the user must choose between them.
        """
        if len(self.found.get("time", [])) > 1:
            self._day_as_date()
        dates, times = self._candidates("date"), self._candidates("time")
        if not (dates and times) or ("date" in self.chosen and "time" in self.chosen):
            return
        if len(times) == 1 and holds_clock_times(times[0]):
            return
        # NONMEM adds TIME, in hours, to a column with one of its names for a date.
        if events and any(column.header.lower() in DATE_ORDERS for column in dates):
            return
        if events and "time" not in self.chosen and [key(column.header) for column in times] == ["time"]:
            if holds_hours_of_day(times[0]):
                return
            if "date" not in self.chosen:
                time, date = (column_option(role, self._candidates(role)[0].header) for role in ("time", "date"))
                self._problem(
                    f"{quoted(times[0].header)} reaches 24, so it may not be a time of day. If it is the whole time, "
                    f"use {time}. If it counts hours from the start of {quoted(dates[0].header)}, use {time} {date}."
                )
                return
        self._either(["time"], ["date"])

    def _day_as_date(self) -> None:
        """Beside times such as 8:30, a column of days says on which day."""
        times = self.found["time"]
        clocks = [column for column in times if holds_clock_times(column) and holds_hours_of_day(column)]
        days = [column for column in times if column not in clocks and time_unit_in(column.label) == "day"]
        if len(clocks) == 1 and (self._candidates("date") or len(days) == 1):
            self.found["time"] = clocks
            if not self._candidates("date"):
                self.found["date"] = days

    def _drop(self, roles: Iterable[str]) -> None:
        for role in roles:
            self.found.pop(role, None)

    def _either(self, first: list[str], second: list[str]) -> None:
        """Keep only one of two exclusive groups of roles: the one that the user chose. If unclear, report it."""
        one, other = ([role for role in roles if self._candidates(role)] for roles in (first, second))
        if not (one and other):
            return
        picked = [any(role in self.chosen for role in roles) for roles in (one, other)]
        if picked[0] == picked[1]:
            self._ambiguous([(role, self._candidates(role)[0]) for role in (one[0], other[0])])
        self._drop(one if picked[1] else other)

    def _ambiguous(self, rivals: list[tuple[str, Column]]) -> None:
        headers = " and ".join(quoted(column.header) for _, column in rivals[:5])
        options = " or ".join(dict.fromkeys(column_option(role, column.header) for role, column in rivals[:5]))
        cure = "Rename all but one." if len({c.header for _, c in rivals}) == 1 else f"Choose with {options}."
        if rivals[0][0] == "time":
            cure += _cure_for_day_and_hour(rivals)
        self._problem(f"{headers} could each be the column for {rivals[0][0]}. {cure}")

    def _one_each(self, events: bool) -> dict[str, Column]:
        roles = {}
        for role, columns in self.found.items():
            # In an event table the reserved names are no guess: DOSE beside AMT, or DAY beside TIME, is a covariate.
            reserved = ([c for c in columns if key(c.header) == name] for name in _RESERVED_NAMES.get(role, ()))
            columns = next(filter(None, reserved), columns) if events else columns
            roles[role] = columns[0]
            if len(columns) > 1:
                self._ambiguous([(role, column) for column in columns])
            elif role in _EVENT_ROLES and not events:
                header = columns[0].header
                self._problem(
                    f"{quoted(header)} has a meaning in NONMEM or Monolix, but this is a visit table. "
                    f'Give it that meaning with {column_option(role, header)}, or use --as-covariate "{header}".'
                )
        return roles

    def _require(self, roles: dict[str, Column]) -> None:
        have = {role.removesuffix(PERCENT) for role in roles} | ({"time"} if "date" in roles else set())
        have |= set(self.vocabulary.chosen) if self.options.injections is None else set()  # Already reported.
        needed = ["id"] if self.schema.timeless and "dose" not in roles else ["id", "time"]
        doses_here = not self.main or self.options.injections is None
        dosed = self.schema.doses or not self.main or self.options.dose_time is not None or "injection" in roles
        needed += ["dose"] if doses_here and dosed else []
        if self.main and "dv" not in have:
            bases = [base for name, base in self.schema.percent_of.items() if name + PERCENT in roles]
            needed += [*self.schema.required, *bases]
            needed += [] if have & set(self.schema.outputs) or self.schema.required else self.schema.outputs[:1]
        for role in dict.fromkeys(role for role in needed if role not in have):
            self._problem(self._missing(role))
        if not doses_here and "dose" in roles:
            header = roles["dose"].header
            self._problem(f'{quoted(header)} holds doses, and so does --injections. Use --as-covariate "{header}".')

    def _missing(self, role: str) -> str:
        names = f" (a header such as {_EXAMPLES[role]})" if role in _EXAMPLES else ""
        unit = f", in {next(iter(self.schema.units[role]))}" if role in self.schema.units else ""
        elsewhere = ", or give a second table with --injections" if role == "dose" and self.main else ""
        cure = f"Name it with {column_option(role, 'HEADER')}{elsewhere}."
        return f"there is no column for {role}{unit}{names}. {self._headers()} {cure}"

    def _refuse_near_misses(self, roles: dict[str, Column], rest: list[Column]) -> None:
        """Refuse a header that resembles a missing output or dose, since it would silently become a covariate."""
        if not self.main:
            return
        optional = [*self.schema.outputs, *(["dose"] if self.options.injections is None else [])]
        absent = [role for role in optional if not self._candidates(role) and role + PERCENT not in roles]
        for role in absent:
            near = [column.header for column in rest if len(key(role)) > 2 and key(role) in key(column.header)]
            if near and (role == "dose" or "dv" not in roles):
                self._problem(
                    f"no column was read as {role}, but {quoted(near[0])} looks like it. If it is, in the model's "
                    f'unit, use {column_option(role, near[0])}. If not, use --as-covariate "{near[0]}".'
                )

    def _named_apart(self, columns: list[Column]) -> dict[str, Column]:
        """Give each covariate a distinct name: its header, with the column's number added if it is empty or taken."""
        named: dict[str, Column] = {}
        for column in columns:
            name = column.header
            while name in ("", "id", "time") or name in named:
                name = f"{name or 'column'}_{self.table.columns.index(column) + 1}"
            named[name] = column
        return named
