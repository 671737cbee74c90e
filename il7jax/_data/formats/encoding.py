"""From bytes to text."""

from typing import NamedTuple

import chardet

_NAMES = {
    "ascii": "utf-8",
    "utf-8": "utf-8",
    "utf-8-sig": "utf-8",
    "utf-16": "utf-16",
    "utf-16-le": "utf-16-le",
    "utf-16-be": "utf-16-be",
    "utf-32": "utf-32",
    "cp1252": "windows-1252",
}
"""The encodings that the manual lists, each with the name that we show. Among more, short files would be misread."""
_END_OF_FILE = b"\x1a"
"""DOS programs close a text file with this byte, which makes a short one look binary."""


class Content(NamedTuple):
    """What some bytes hold. `encoding` is the one to decode them with, if they are text at all."""

    media_type: str | None
    encoding: str


def identify(data: bytes) -> Content:
    """Judge the bytes as a whole, since the only accent in a file may be on its last line."""
    data = data.removesuffix(_END_OF_FILE)
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_NAMES, compat_names=False)
    return Content(found["mime_type"], _NAMES[found["encoding"] or "cp1252"])
