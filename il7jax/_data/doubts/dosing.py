"""Columns that say that the doses last, repeat or go somewhere, where they were read as single boluses."""

import re

import numpy as np

from il7jax._data.doubts.evidence import doubt, levels
from il7jax._data.fields import Fields
from il7jax._data.layout import column_option
from il7jax._data.numerals import is_missing, is_set
from il7jax._data.records import Records, repeats, take
from il7jax._data.table import Column, as_text
from il7jax._data.units import TIME_WORDS
from il7jax._data.vocabulary import bare_key

_UNIT = rf"(in)?({'|'.join(TIME_WORDS)})?"
_GIVING = r"(inf|infu|infus|infusion|perfusion|perf|iv|dose|dosing|admin|administration|injection|ex)"
_DURATION = re.compile(
    rf"({_GIVING}(dur|duration|length|len)|(dur|duration|length)(of)?{_GIVING}|"
    rf"(inf|infusion|perfusion)(time|t)|(t|time)(inf|infusion)|dur){_UNIT}|infusion({'|'.join(TIME_WORDS)})"
)
_ANY_DURATION = re.compile(r"dur|length|infus|^d[1-9]$")
_RATE = re.compile(rf"({_GIVING}rate|rate(of)?{_GIVING}|rinf)\w*")
_REPEATS = re.compile(
    rf"(n|no|num|number|nb)(of)?doses|ndose|tau|((dose|dosing)(interval|freq|frequency|frq)|exdosfrq){_UNIT}"
)
_ROUTE = re.compile(
    r"(dose|dosing|admin|administration|ex)?route(n|ofadministration)?|(dose|dosing)?(compartment|comp)"
)
_ONCE = ("once", "single", "sd")


def refuse_hidden_dosing(fields: Fields, doses: Records) -> None:
    """Refuse a column of durations, rates, repeats or routes that would be passed over."""
    doses = take(doses, doses["amount"] > 0)
    boluses = doses["row"][(doses["rate"] == 0) & (doses["modelled"] == 0)]
    all_single = not (repeats(doses, "patient").any() or doses["steady"].any())
    for column in fields.unexplained:
        name = bare_key(column.header)
        if _is_duration(fields, column, boluses, doses["row"]):
            cure = f"If it does, use {column_option('tinf', column.header)}."
            doubt(fields, column, "seems to hold the durations of doses that were read as instant", cure)
        elif _RATE.fullmatch(name) and column.map(is_set, bool)[boluses].any():
            cure = f"If it does, use {column_option('rate', column.header)}."
            doubt(fields, column, "seems to hold the rates of doses that were read as instant", cure)
        elif _REPEATS.fullmatch(name) and fields.layout.events and all_single and _repeats(column, doses["row"]):
            cure = "If they do, give the number of further doses as ADDL and their interval as II, or SS and II."
            doubt(fields, column, "seems to say that doses repeat, but each patient has only one", cure)
        elif _ROUTE.fullmatch(name) and _parts_doses(column, doses):
            cure = f"If they go to different compartments, use {column_option('adm', column.header)}."
            doubt(fields, column, "gives several routes to doses that were read alike", cure)


def _is_duration(fields: Fields, column: Column, boluses: np.ndarray, dose_rows: np.ndarray) -> bool:
    """Whether the header names a dose's duration, or names any duration and the column is set on doses alone."""
    name = bare_key(column.header)
    if not (_DURATION.fullmatch(name) or _ANY_DURATION.search(name)):
        return False
    lengths = column.map(lambda cell: is_set(cell) and any(map(str.isdigit, as_text(cell))), bool)
    if not lengths[boluses].any():
        return False
    elsewhere = np.delete(lengths, dose_rows)
    plain = re.fullmatch(f"duration{_UNIT}", name) and fields.layout.events
    return bool(_DURATION.fullmatch(name) or plain or (len(elsewhere) and not elsewhere.any()))


def _repeats(column: Column, rows: np.ndarray) -> bool:
    cells = [column.cells[code] for code in np.unique(column.codes[rows])]
    return any(not is_missing(cell) and as_text(cell).lower() not in ("0", "1", *_ONCE) for cell in cells)


def _parts_doses(column: Column, doses: Records) -> bool:
    """Whether the column has several routes, and neither the compartments nor the rates tell the doses apart."""
    routes = levels(column, doses["row"])
    ways = [doses["compartment"], doses["rate"] > 0, doses["modelled"], doses.get("target", routes * 0).astype(str)]
    return len(np.unique(routes[routes >= 0])) > 1 and all(len(np.unique(way)) == 1 for way in ways)
