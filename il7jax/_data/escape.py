"""The apostrophe that keeps text in a CSV from running as a spreadsheet formula, and its removal."""

import re

# Besides the signs that start a formula: '#' would start a comment, and an empty cell would come back as missing.
_RISKY = r"(?=[=+\-@＝＋－＠#'\s]|\Z)"
_NEEDS_GUARD = re.compile(_RISKY)
_HAS_GUARD = re.compile("'" + _RISKY)


def escape(text: str) -> str:
    """The text as it is safe to write."""
    return "'" + text if _NEEDS_GUARD.match(text) else text


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    return text[1:] if _HAS_GUARD.match(text) else text
