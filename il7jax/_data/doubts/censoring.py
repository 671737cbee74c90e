"""Columns that say that some values are limits, and not measurements."""

import re

import numpy as np

from il7jax._data.doubts.evidence import changes_within_a_patient, describes_a_covariate, doubt, levels
from il7jax._data.events import read_kinds
from il7jax._data.fields import Fields
from il7jax._data.layout import column_option
from il7jax._data.marks import side_named, sign_of, without_sign
from il7jax._data.numerals import is_set
from il7jax._data.records import Records, earliest, take
from il7jax._data.table import Column
from il7jax._data.vocabulary import bare_key, key, words

_LIMIT = re.compile(
    r"(a?l|pcl)?lo[qd]|(limitof|limitde)(det|quant)\w+|(detection|quantification|quantitation|lower|assay)limit"
)
_UPPER_LIMIT = re.compile(r"a?uloq|ulq|upperlimit")
_FLAG = re.compile(
    r"blq|bql|bl?loq|blod|^bdl|^alq|aloq|lo[qd](fl|fn)|(below|under|above|over|lt|gt)\w*(lo[qd]|limit|detect|quant)"
)
_CENSORED = re.compile(r"censor|censur|cens(fl|flag|ind)?$")
_DETECTED = re.compile(r"detect|quantifi")
_ANY = re.compile("|".join(pattern.pattern for pattern in (_LIMIT, _UPPER_LIMIT, _FLAG, _CENSORED)))
_MOST_FLAGS = 4
"""The distinct cells of a column of flags: below, above, neither, and an empty one."""


def refuse_hidden_censoring(fields: Fields, samples: Records) -> None:
    """Refuse a flag of censoring or a limit that would be passed over."""
    kinds = read_kinds(fields)
    open_rows = kinds.observed.copy()
    if fields.layout.events and "dose" in fields:
        open_rows &= ~fields["dose"].map(is_set, bool)
    open_rows[samples["row"]] = True
    open_rows[samples["row"][samples["censor"] != 0]] = False
    measured = take(samples, samples["censor"] == 0)
    for column in fields.unexplained:
        if describes_a_covariate(fields, column, _ANY):
            continue
        if evidence := _as_flag(fields, column, open_rows, measured):
            doubt(fields, column, evidence, _cure_for_flag(fields, column))
        elif extreme := _marked_extreme(column, measured):
            option = "lloq" if extreme == "lowest" else "uloq"
            cure = f"If it stands for values beyond a limit, give that limit with --{option} NUMBER."
            doubt(fields, column, f"singles out the rows that hold the {extreme} value", cure)
        elif len(fields.value_roles) == 1:
            _check_limits(fields, column, samples)


def _as_flag(fields: Fields, column: Column, open_rows: np.ndarray, measured: Records) -> str | None:
    """Why the column looks like a flag of censoring, if it does. `open_rows` are samples that were not censored."""
    if _has_marks(fields, column, open_rows):
        return "marks some values as beyond a limit"
    if len(column.cells) > _MOST_FLAGS:
        return None
    name = key(column.header)
    flagged = column.map(is_set, bool)
    numbers = column.map(fields.number, float)
    binary = (np.isnan(numbers) | np.isin(numbers, (0, 1))).all()
    limit_as_flag = _LIMIT.fullmatch(name) and binary and not flagged[open_rows].all()
    named = _FLAG.search(name) or limit_as_flag or (_CENSORED.search(name) and not _is_status(flagged, measured))
    return "seems to mark censored values" if named and flagged[open_rows].any() else None


def _has_marks(fields: Fields, column: Column, open_rows: np.ndarray) -> bool:
    """Whether it holds words such as BLQ or bare signs, or repeats the values with a sign before some."""
    marked = [cell for cell in column.cells if side_named(cell) or sign_of(cell)]
    if not marked:
        return False
    numbers = column.map(fields.number, float)
    worded = column.map(lambda cell: bool(side_named(cell) or (sign_of(cell) and not without_sign(cell))), bool)
    if np.isnan(numbers).all() and worded.any():
        return bool((worded & open_rows).any())
    # With numbers of its own, it is another measurement, such as a viral load beside the CD4 count.
    values = [fields[role].map(fields.number, float) for role in fields.value_roles]
    signed = column.map(lambda cell: bool(side_named(cell) or sign_of(cell)), bool)
    compared = open_rows & ~np.isnan(numbers)
    copies = compared.any() and any(np.allclose(numbers[compared], own[compared], rtol=1e-3) for own in values)
    return bool(copies and (signed & open_rows).any())


def _is_status(flagged: np.ndarray, measured: Records) -> bool:
    """Whether a flag belongs to the patient, as that of a censored survival time does, and not to single values."""
    on = flagged[measured["row"]]
    varied = changes_within_a_patient(measured["patient"][on], measured["value"][on])
    return varied and not changes_within_a_patient(measured["patient"], on)


def _marked_extreme(column: Column, measured: Records) -> str | None:
    """Whether one of its cells stands on the very rows with an output's "lowest" value, or with its "highest"."""
    if len(column.cells) > _MOST_FLAGS:
        return None
    cells = levels(column, measured["row"])
    if not changes_within_a_patient(measured["patient"], cells):
        return None
    least = 1 if _DETECTED.search(key(column.header)) else 2
    first = earliest(measured["patient"], measured["time"], measured["patient"].max() + 1)
    later = measured["time"] > first[measured["patient"]]
    for output in np.unique(measured["output"]):
        own = measured["output"] == output
        values = measured["value"][own]
        for name, extreme in (("lowest", values == values.min()), ("highest", values == values.max())):
            marks = np.unique(cells[own][extreme])
            # A value that everyone starts from is a baseline, and one among few others is a score or a count.
            distinct = len(np.unique(values[~extreme]))
            continuous = distinct > 10 or (distinct > 1 and distinct == (~extreme).sum())
            singled_out = len(marks) == 1 and marks[0] not in cells[own][~extreme] and extreme.sum() >= least
            if singled_out and continuous and later[own][extreme].any():
                return name
    return None


def _cure_for_flag(fields: Fields, column: Column) -> str:
    if len(fields.value_roles) > 1:
        return f'Write those values like <20, and use --ignore "{column.header}".'
    header = column.header
    above = {"above", "over", "upper", "right"} & set(words(header)) or re.search("alq|aloq|uloq", key(header))
    sides = {side_named(cell) or sign_of(cell) for cell in column.cells}
    if above or sides - {0} == {-1}:
        return f"If it marks the values above a limit, use {column_option('alq', header)} --uloq NUMBER."
    return (
        f"If 1, yes or a word in it marks the values below a limit, use {column_option('blq', header)} --lloq NUMBER. "
        f"If their own cells hold the limit, use {column_option('cens', header)}."
    )


def _check_limits(fields: Fields, column: Column, samples: Records) -> None:
    """Refuse a column of limits if unflagged values reach them, or if values that CENS flags differ from them."""
    name = key(column.header)
    censor, role = (-1, "uloq") if _UPPER_LIMIT.search(name) else (1, "lloq")
    is_lower = any(_LIMIT.fullmatch(part) for part in (bare_key(column.header), *words(column.header)))
    if censor == 1 and not is_lower:
        return
    limits = column.map(fields.number, float)[samples["row"]]
    values = fields[fields.value_roles[0]].map(fields.number, float)[samples["row"]]
    flags = ("blq", "cens") if censor == 1 else ("alq", "cens")
    has_flags = fields.vocabulary.roles_in(other.header for other in fields.table.columns) & set(flags)
    if not has_flags and ((samples["censor"] == 0) & ((limits - values) * censor >= 0)).any():
        cure = f"To censor them there, use {column_option(role, column.header)}."
        doubt(fields, column, "seems to hold a limit of quantification, which some values reach", cure)
    elif "cens" in fields and ((samples["censor"] == censor) & ((limits - values) * censor > 0)).any():
        both = f"{column_option(flags[0], fields['cens'].header)} {column_option(role, column.header)}"
        doubt(fields, column, "seems to hold a limit, but the censored values hold another", f"To use it, give {both}.")
