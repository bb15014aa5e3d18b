"""Text from bytes, and numbers and names from text."""

from __future__ import annotations

import re

from ..data.labels import label_text

UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def preview(head: bytes) -> str:
    """Bytes of a legacy code page become UNREADABLE, which is harmless in a title or a comment."""
    import webencodings

    text, _ = webencodings.decode(head, "utf-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def decode(content: bytes) -> str:
    if "\0" in (text := preview(content)):
        raise ValueError("it has NUL bytes, like UTF-16 with no byte-order mark; save it as UTF-8")
    return text


def looks_like_text(head: bytes) -> bool:
    return len(re.findall("[\x01-\x08\x0e-\x19]", preview(head))) <= len(head) // 1000


def tidy(name: str) -> str:
    """Without the differences that nobody sees, such as a no-break space for a plain one."""
    return " ".join(re.sub("[\u00ad\u200b\u2060\ufeff]", "", label_text(name)).split())


def give(option: str) -> str:
    """How an error asks for an option."""
    return f"give --{option} ({option.split()[0].replace('-', '_')}= in Python)"


def parse_number(cell: str) -> float | None:
    """With a decimal point or a decimal comma."""
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None
