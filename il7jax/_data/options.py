"""What a user can tell the reader when a file does not speak for itself."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from il7jax._data.numerals import readings
from il7jax._data.units import DAYS_IN, TIME_WORDS
from il7jax._errors import InputError, unknown

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_DATE_ORDERS = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd", "ydm": "ydm", "day-first": "dmy", "month-first": "mdy"}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadOptions:
    """The reader's options, each with its spelling on the command line.

    Attributes:
        columns: `--column ROLE=HEADER`. The header that holds a role (`id`, `time`, `dose`, an output, ...).
        sheet: `--sheet`. A workbook's sheet, by name or by its number from 1.
        time_unit: `--time-unit`. The unit that times are written in.
        date_order: `--date-order`. "dmy", "mdy", "ymd" or "ydm".
        decimal: `--decimal`. "point" or "comma".
        dose_time: `--dose-time`. When each patient's one dose was given, in the file's unit, if every row repeats it.
        injections: `--injections`. A second table of doses: a file, a DataFrame, or a sheet of the same workbook.
        codes: `--code OUTPUT=CODE`. An output's DVID, YTYPE or CMT. Rows with any other code are left out.
        ignore: `--ignore HEADER`. Columns to drop.
        as_covariate: `--as-covariate HEADER`. Columns of the main table that are covariates, whatever their names.
        missing: `--missing CODE`. Cells, such as -99, that stand for a missing value. "none" says that -99 and the
            like are real numbers. "SS=99" is a code for one column.
        drop_rows: `--drop-rows CONDITION`. Rows of the main table to skip, as NONMEM's IGNORE does.
        lloq: `--lloq NUMBER` or `--lloq OUTPUT=NUMBER`. The lower limit of quantification, in the table's unit.
        uloq: `--uloq`. Likewise, the upper limit.
        wide: `--wide OUTPUT`. The output that a wide table holds.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | int | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    dose_time: float | None = None
    injections: Source | None = None
    codes: Mapping[str, str | int] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    as_covariate: Sequence[str] = ()
    missing: Sequence[str] = ()
    drop_rows: Sequence[str] = ()
    lloq: float | dict[str, float] | None = None
    uloq: float | dict[str, float] | None = None
    wide: str | None = None


def make_options(given: Mapping[str, Any]) -> ReadOptions:
    """Check a user's options and bring each to one spelling. None means not given."""
    names = [option.name for option in fields(ReadOptions)]
    for name in given:
        if name not in names:
            raise unknown("reading option", name, names)
    values = {name: value for name, value in given.items() if value is not None}
    checked = {name: _checked(name, value) for name, value in values.items()}
    for role in ("lloq", "uloq"):
        if limit := readings(checked.get("columns", {}).get(role, ""), "."):  # A number in place of the header.
            del checked["columns"][role]
            checked.setdefault(role, limit["."])
    return ReadOptions(**checked)


def _checked(name: str, value: Any) -> Any:
    match name:
        case "columns" | "codes":
            if not isinstance(value, Mapping):
                raise InputError(f"The option '{name}' takes a dict, such as {{'cd4': 'CD4 abs'}}, not {value!r}.")
            return {str(role): str(text) for role, text in value.items()}
        case "ignore" | "as_covariate" | "missing" | "drop_rows":
            return tuple(map(str, value if pd.api.types.is_list_like(value) else [value]))
        case "time_unit":
            return _choice("--time-unit", value, TIME_WORDS, list(DAYS_IN))
        case "date_order":
            return _choice("--date-order", value, _DATE_ORDERS, list(_DATE_ORDERS))
        case "decimal":
            return _choice("--decimal", value, _DECIMALS, ["point", "comma"])
        case "lloq" | "uloq" if isinstance(value, Mapping):
            return {str(output): _limit(name, limit) for output, limit in value.items()}
        case "lloq" | "uloq":
            return _limit(name, value)
        case "dose_time" if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"--dose-time takes one number, not {value!r}.")
    return value


def _limit(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f'--{name} takes a number, not {value!r}. To name a column, use --column {name}="HEADER".')
    return float(value)


def _choice(option: str, value: object, meanings: Mapping[str, str], shown: list[str]) -> str:
    if str(value).lower() not in meanings:
        raise unknown(option, value, shown)
    return meanings[str(value).lower()]
