"""Columns that say that the values of one output are really of several things."""

import re

import numpy as np
import pandas as pd

from il7jax._data.doubts.evidence import MOST_LEVELS, changes_within_a_patient, doubt, levels
from il7jax._data.fields import Fields
from il7jax._data.layout import column_option
from il7jax._data.records import Records, repeats, sort, take
from il7jax._data.table import Column, as_text
from il7jax._data.vocabulary import key

_KINDS = re.compile(
    r"(dv|obs|observation|data|value|measure|measurement|response|output)(type|kind|name|flag)|type|kind|"
    r"(analyte|endpoint|output|outcome|(bio)?marker|param|parameter|variable|measure|measurement|(pc|lb|vs)?test|"
    r"matrix|specimen|pcspec|tissue|organ|compartment|comp|outeq)(name|code|cd|id|n|no)?"
)
_REPLICATES = re.compile(r"rep|dupl|tripl|well|aliquot|plate|run|read|rater|observer|operator|tube|sample(id|no)?$|^n$")
_FAR_APART = 3.0
"""The ratio of two medians beyond which values that do not overlap are taken to be of different things."""


def refuse_merged_outputs(fields: Fields, samples: Records, doses: Records) -> None:
    """Refuse a column that parts the values that were read as one output."""
    labels = [column for column in fields.unexplained if len(column.cells) <= MOST_LEVELS]
    if not labels:
        return
    samples = sort(samples, "patient", "time")
    outputs = np.unique(samples["output"])
    uncoded = "dv" in fields and "dvid" not in fields and not fields.options.codes
    some_unmeasured = uncoded and len(outputs) < len(fields.schema.outputs)
    for output in outputs:
        own = take(samples, samples["output"] == output)
        name = fields.schema.outputs[output]
        for column in labels:
            labelled = own | {"level": levels(column, own["row"])}
            labelled = take(labelled, labelled["level"] >= 0)
            if "dv" in fields and _names_another_output(fields, column, labelled, name):
                doubt(fields, column, f"names another output on rows that were read as {name}", _cure(fields, column))
            elif _labels_kinds(fields, column, labelled, some_unmeasured):
                doubt(fields, column, f"seems to part several outputs, all read as {name}", _cure(fields, column))
            elif _parts_replicates(fields, column, labelled, doses):
                doubt(
                    fields,
                    column,
                    f"parts values of {name} that have the same id and time, so they may not be replicates",
                    f"If it parts patients or periods, give each its own id or times. {_cure(fields, column)}",
                )


def _cure(fields: Fields, column: Column) -> str:
    codes = " ".join(f"--code {output}=CODE" for output in fields.schema.outputs)
    return f"If it says what a row measures, use {column_option('dvid', column.header)} {codes}."


def _names_another_output(fields: Fields, column: Column, samples: Records, name: str) -> bool:
    named = {fields.vocabulary.role_of(as_text(column.cells[level])) for level in np.unique(samples["level"])}
    others = (named & set(fields.schema.outputs)) - {name}
    # An arm may be called 'drug', as an output is. It then stays the same within a patient.
    return bool(others) and (name in named or bool(_KINDS.fullmatch(key(column.header))))


def _labels_kinds(fields: Fields, column: Column, samples: Records, some_unmeasured: bool) -> bool:
    """Whether the column behaves like a DVID: by its header, or by its cells if an output was left without values."""
    named = bool(_KINDS.fullmatch(key(column.header)))
    if not changes_within_a_patient(samples["patient"], samples["level"]):
        return named and some_unmeasured and _far_apart(samples)
    if named or not some_unmeasured:
        return named
    if len(np.unique(samples["level"])) > len(fields.schema.outputs):
        return False
    runs = take(samples, ~repeats(samples, "patient", "level"))
    alternates = bool(pd.DataFrame({name: runs[name] for name in ("patient", "level")}).duplicated().any())
    # A model that lists its required outputs expects the others to be absent at times.
    return (alternates and _far_apart(samples)) if fields.schema.required else (alternates or _far_apart(samples))


def _far_apart(samples: Records) -> bool:
    groups = pd.Series(samples["value"]).groupby(samples["level"]).agg(["min", "median", "max"]).sort_values("median")
    lower, upper = groups.iloc[:-1].to_numpy(), groups.iloc[1:].to_numpy()
    return bool(((lower[:, 2] < upper[:, 0]) & (_FAR_APART * abs(lower[:, 1]) < upper[:, 1])).any())


def _parts_replicates(fields: Fields, column: Column, samples: Records, doses: Records) -> bool:
    """Whether a few labels recur among the values that share a time, at a quarter of the times or more."""
    same_time = repeats(samples, "patient", "time")
    differs = same_time & ~repeats(samples, "level")
    if differs.sum() < 2 or _REPLICATES.search(key(column.header)):
        return False
    if fields.layout.events:  # Samples before and after a dose share its time.
        differs &= ~np.isin(samples["patient"] + 1j * samples["time"], doses["patient"] + 1j * doses["time"])
    visit = np.cumsum(~same_time)
    parted = np.unique(visit[differs])
    labels = samples["level"][np.isin(visit, parted)]
    return len(parted) >= max(2, visit[-1] / 4) and 2 * len(np.unique(labels)) <= len(labels)
