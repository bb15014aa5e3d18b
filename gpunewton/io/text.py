"""Decodes text files, in the encodings that editors and spreadsheets save them in."""

from __future__ import annotations

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def decode(content: bytes) -> str:
    """Bytes of a legacy code page become UNREADABLE, which is harmless in a title or a comment."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:512]
    if encoding == "utf-8" and len(head) > 1:
        for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
            if head[start::2].count(0) > 0.4 * len(head) and 0 not in head[1 - start :: 2]:
                encoding = name
    text = content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def looks_like_text(head: bytes) -> bool:
    return not any(ord(character) < 9 or 13 < ord(character) < 26 for character in decode(head))


def parse_number(cell: str) -> float | None:
    """With a decimal point or a decimal comma."""
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
