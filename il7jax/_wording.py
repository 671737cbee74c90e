"""One message for each kind of reader.

Messages name an option as the command line does: `--method exact`. A Python user is shown `method="exact"` instead,
and the reader of a report is shown no such advice at all.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SUBSCRIPT = re.compile(r"₍([\w,+\- ]+)₎")
"""How a subscript travels inside plain text, as in μ₍Q₎. HTML, LaTeX and figures each typeset it in their own way."""
_on_command_line = ContextVar("on_command_line", default=False)

# The options whose argument has another name, or whose value Python writes in another way.
_SWITCHES = {
    "first-cycle": "first_cycle=True",
    "all-cycles": "first_cycle=False",
    "from-first-injection": "from_first_injection=True",
    "no-priors": "default_priors=False",
    "paper-priors": 'default_priors="paper"',
    "optimize": "optimize=True",
    "overwrite": "overwrite=True",
    "steady": "steady=True",
    "fixed-dosing": "fixed_dosing=True",
    "confirm-all": "confirm_all=True",
    "example": "il7jax.example()",
    "from": "fit.refit()",
    "out": "path",
}
_RENAMED = {
    "candidate": "candidates",
    "code": "codes",
    "column": "columns",
    "cost": "costs",
    "covariate": "covariates",
    "prior": "priors",
    "scheduler": "client",
    "set": "fix",
    "size": "sizes",
    "window": "windows",
}
_LISTS = ("as_covariate", "candidates", "drop_rows", "free", "ignore", "missing")
_CHOICES = "adaptive|stiff|exact|focei|laplace|nuts|sampling|quadrature|auto|cpu|dmy|mdy|ymd|ydm|point|comma"
_QUOTED = r'"[^"\n]*"'
_PLACEHOLDER = r"[A-Z]{2,}(?:[.:~]\w+)*"
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_OPTION = re.compile(
    # A user's own text stands in quotes, or within a path.
    r"(?<![^\s(])--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w'-])"
    rf"(?: (?P<key>\w+)=(?P<entry>{_QUOTED}|{_NUMBER}|\w+)"
    rf"|[ =](?P<value>{_QUOTED}|{_NUMBER}|{_PLACEHOLDER}|(?:{_CHOICES}|none)\b))?"
)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_SELECTORS = {
    "--first-cycle": "Keeping to each patient's first cycle",
    "--from-first-injection": "Starting at each patient's first injection",
    "--where": "The selection",
}


@contextmanager
def on_command_line() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def either(command_line: str, python: str) -> str:
    """For advice that differs in more than the option's spelling."""
    return command_line if _on_command_line.get() else python


def for_caller(message: str) -> str:
    # A flag that is given twice becomes one dict with two entries.
    in_python = re.sub(r"(\w+)=(\{[^{}]*)\} \1=\{", r"\1=\2, ", _OPTION.sub(_as_argument, message))
    return either(message, in_python)


def _as_argument(option: re.Match) -> str:
    flag = option["flag"]
    if flag in _SWITCHES:
        return _SWITCHES[flag] + option[0].removeprefix(f"--{flag}")
    name = _RENAMED.get(flag, flag.replace("-", "_"))
    if option["key"]:
        entry = "None" if option["entry"] == "none" else option["entry"]
        return f'{name}={{"{option["key"]}": {entry}}}'
    if (value := option["value"]) is None:
        return f"`{name}`"
    if not re.fullmatch(f"{_QUOTED}|{_PLACEHOLDER}" + f"|{_NUMBER}" * (name not in _LISTS), value):
        value = f'"{value}"'
    return f"{name}=[{value}]" if name in _LISTS else f"{name}={value}"


def for_report(message: str) -> str:
    """The findings without the sentences that tell someone what to type."""
    for flag, words in _SELECTORS.items():
        message = re.sub(f"^{flag} ", f"{words} ", message)
    sentences = [re.sub(r": --.*", ".", sentence) for sentence in _SENTENCE_END.split(message)]
    return " ".join(text for text in sentences if not (_OPTION.search(text) or re.search(r"`[a-z_]+[` ]|jnp\.", text)))
