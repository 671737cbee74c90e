"""The roles that a column can have, and the headers that each goes by."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from il7jax._data.options import ReadOptions
from il7jax._data.schema import Schema
from il7jax._data.units import SINCE_WORDS, TIME_WORDS
from il7jax._errors import InputError, unknown

_NAMES = {
    "id": "id patient patientid patientno patientnumber patid pid ptid subject subjectid subjectno subjectnumber "
    "subj subjid usubjid participant participantid person personid individual animal",
    "time": "time t tafd ady lbdy afrlt",
    "date": "date dat1 dat2 dat3 datetime timestamp visitdate sampledate dateofvisit collectiondate adt lbdtc",
    "dose": "dose amt amount dosage",
    "injection": "injection injected inj dosed injectionflag doseflag injectiongiven",
    "cycle": "cycle cycleno cyclenumber",
    "dv": "dv y observation value",
    "dvid": "dvid ytype observationid obsid",
    "evid": "evid eventid",
    "mdv": "mdv ignoredobservation",
    "cmt": "cmt",
    "adm": "adm admid administrationid",
    "rate": "rate infusionrate",
    "tinf": "tinf dur infusionduration dosedur",
    "addl": "addl additionaldoses",
    "ii": "ii interdoseinterval",
    "cens": "cens censoring",
    "limit": "limit",
    "ss": "ss steadystate",
    "blq": "blq bql bloq blqfl blqfn",
    "lloq": "lloq alloq loq",
    "alq": "alq alqfl alqfn",
    "uloq": "uloq auloq",
}
PERCENT = "_percent"
_PERCENT_WORDS = ("percent", "pct", "perc", "percentage")
_TIME_WORD = "|".join(TIME_WORDS)
_TIME = (
    rf"(?:study|visit|sample|elapsed{{}})?(?:time|(?:time|t)(?:in)?({_TIME_WORD})|(?=..)({_TIME_WORD}))"
    r"(?:ofstudy|ofvisit|onstudy|(?:since|from|after|post)(?:baseline|start|first.*|randomi.*|inclusion))?"
)
_UNIT_HEADER = re.compile(r"(.*?)(?:unite?s?|uom)|units?(?:ofmeasure|ofmeasurement|(?:of)?(.+))|(.+)u")
_BRACKETS = re.compile(r"[(\[][^(\[]*[)\]]")
_ANY_UNIT = re.compile(r"(?:mc|[munp])?(?:g|mol|iu)(?:per)?(?:[mdu]?l|kg)?|(?:copies|cells)(?:per)?(?:[mu]l|mm3)")


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """A name without its case, accents, spaces and punctuation: 'CD4 (cells/µL)' is 'cd4cellsul'."""
    plain = unicodedata.normalize("NFKD", text[:200]).casefold().replace("μ", "u").replace("%", "percent")
    return "".join(filter(str.isalnum, plain))


def bare_key(header: str) -> str:
    """The key of a header without what it has in brackets."""
    return key(_BRACKETS.sub("", header[:200]))


def says_percent(header: str) -> bool:
    """Whether a header has a sign or a word for per cent."""
    return "%" in header or any(word in _PERCENT_WORDS for word in words(header))


def time_unit_in(header: str) -> str | None:
    """The unit of time that a header names. The last one counts, as in 'Days on study (weeks)'."""
    units = [unit for word in words(header) if (unit := TIME_WORDS.get(word) or SINCE_WORDS.get(word))]
    joined = _time_pattern(False).fullmatch(key(header))
    return units[-1] if units else TIME_WORDS.get(joined[1] or joined[2]) if joined else None


def closing_time_unit(header: str) -> str | None:
    """The unit of time at the end of a header, as in 'TINF (min)' or 'RATE (mg/h)'. NONMEM's D1 has none."""
    parts = words(header)
    return TIME_WORDS.get(parts[-1]) if parts and len(key(header)) > 2 else None


def unit_subject(header: str) -> str | None:
    """The key of what a column gives the unit of: 'time' for TIMEU or 'Unit of time', and '' for 'Unit'.

    It is None if the header is not that of a column of units.
    """
    match = _UNIT_HEADER.fullmatch(key(header))
    return match and (match[1] or match[2] or match[3] or "")


def is_unit_of_amount(text: str) -> bool:
    """Whether a cell looks like the unit of a measurement or a dose."""
    return "/" in text or text == "%" or bool(_ANY_UNIT.fullmatch(key(text)))


def words(header: str) -> list[str]:
    """A header's words in lower case, without its numbers."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())


@lru_cache
def _time_pattern(for_doses: bool) -> re.Pattern[str]:
    return re.compile(_TIME.format("|injection|dose|dosing" if for_doses else ""))


class Vocabulary:
    """Tells a header's role under one model and one user's options.

    `for_doses` is for a second table, which lists injections and has no outputs.
    """

    def __init__(self, schema: Schema, options: ReadOptions, for_doses: bool = False) -> None:
        self.schema, self.options, self.for_doses = schema, options, for_doses
        if taken := set(schema.outputs) & (set(_NAMES) - {"dv"}):
            raise InputError(f"An output cannot be called '{min(taken)}', which names a column of the data. Rename it.")
        self.outputs = [name for name in schema.outputs if name != "dv"]
        self.outputs += [name + PERCENT for name in schema.percent_of]
        self.chosen = {self._role_called(role): header for role, header in options.columns.items()}
        self._roles = {name: role for role, names in _NAMES.items() for name in names.split()}
        if for_doses:
            self._roles |= dict.fromkeys(("injectiondate", "dosedate", "dosingdate", "dateofinjection"), "date")
        self._roles |= {name: role for role in ("dose", *self.outputs) for name in self._names(role)}
        self._units = {role: {key(unit): x for unit, x in units.items()} for role, units in schema.units.items()}

    def role_of(self, header: str) -> str | None:
        """The role that a header has by its name alone."""
        whole, bare = key(header), bare_key(header)
        if whole in self._roles:
            return self._roles[whole]
        if _time_pattern(self.for_doses).fullmatch(bare):
            return "time"
        for cut in range(len(whole) - 1, 0, -1):
            role = self._roles.get(whole[:cut])
            if role in ("dose", "dv", *self.outputs) and self._is_unit(role, whole[cut:]):
                return role
        role = self._roles.get(bare)
        if role in self.schema.percent_of and says_percent(header):
            return f"{role}{PERCENT}"
        # 'CD4 (%)' and 'Dose (mg)' are not what a model with units of its own asks for.
        return None if role in self._units else role

    def factor(self, role: str, header: str) -> float | None:
        """The factor from a header's unit to the model's: 1 if the header names none, and None if it is unknown."""
        units = self._units.get(role, {})
        known = [unit for unit in units if key(header).endswith(unit)]
        if known:
            return units[max(known, key=len)]
        return None if units and (bare_key(header) != key(header) or says_percent(header)) else 1.0

    def roles_in(self, headers: Iterable[str]) -> set[str]:
        """The roles that a row would fill if it were the header."""
        chosen = {key(header): role for role, header in self.chosen.items()}
        return {role for header in headers if header and (role := chosen.get(key(header)) or self.role_of(header))}

    def is_complete(self, roles: set[str]) -> bool:
        """Whether these roles are enough for a table."""
        values = {"dose"} if self.for_doses else {"dv", *self.outputs}
        return "id" in roles and bool(roles & {"time", "date"}) and bool(roles & values)

    def _is_unit(self, role: str, text: str) -> bool:
        return text in self._units[role] if role in self._units else bool(_ANY_UNIT.fullmatch(text))

    def _names(self, role: str) -> list[str]:
        output = role.removesuffix(PERCENT)
        if output == role or output not in self.schema.percent_of:
            return [key(name) for name in (role, *self.schema.aliases.get(role, ()))]
        whole = key(self.schema.percent_of[output])
        pairs = [pair for name in self._names(output) for word in _PERCENT_WORDS for pair in (name + word, word + name)]
        return [pair + end for pair in pairs for end in ("", whole, "of" + whole)]

    def _role_called(self, name: str) -> str:
        """The role that a user means by a name, which may be a usual header, as in `--column amt=GIVEN`."""
        roles = [*self.outputs, *_NAMES]
        known = {"amt": "dose", "ytype": "dvid", "day": "time", "flag": "injection"} | {key(r): r for r in roles[::-1]}
        if name not in roles and key(name) not in known:
            raise unknown("role for --column", name, roles)
        return name if name in roles else known[key(name)]
