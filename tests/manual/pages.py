"""Reads the manual's blocks of code, and compares the output that it shows with the real one."""

import itertools
import re
import shlex
from typing import NamedTuple

from tests.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SHELLS = ("sh", "console")
_MEASURED = r" *\d+(?:\.\d*|(?=e))(?:e-\d+)? *"  # NumPy pads with spaces
_OPTIONAL = re.compile(r"\[([^]]*)\]")


class Block(NamedTuple):
    language: str
    text: str


def blocks(page):
    found = re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```", page.read_text("utf-8"))
    return list(itertools.starmap(Block, found))


def _spelt_out(line):
    """Each command that a line of usage, such as `[--part a|b]`, stands for. A phrase in brackets
    names no option."""
    line = _OPTIONAL.sub(lambda part: part[1] if part[1].startswith("-") else "", line)
    words = shlex.split(line, comments=True)
    if ">" in words:
        words = words[: words.index(">")]
    while words and re.match(r"[A-Z_]+=", words[0]):
        del words[0]
    return map(list, itertools.product(*(word.split("|") for word in words)))


def commands(block):
    """As lists of words, without variables of the environment and without redirection."""
    lines = block.text.replace("\\\n", " ").splitlines()
    return [words for line in lines for words in _spelt_out(line) if words]


def _form(line, varying):
    """A pattern for the line. A decimal fraction is a measurement, and so is whatever matches
    `varying`, which any other match may stand for. All else must be printed as it is shown."""
    pattern = ""
    end = 0
    for part in re.finditer(rf"(?P<varying>{varying})|\d+\.\d+", line):
        pattern += re.escape(line[end : part.start()])
        end = part.end()
        pattern += f"(?:{varying})" if part["varying"] else _MEASURED
    return pattern + re.escape(line[end:])


def assert_shows(shown, printed, varying):
    """A page may leave lines out, but keeps their order."""
    rest = iter(printed.splitlines())
    for line in shown.splitlines():
        form = _form(line, varying)
        is_printed = any(re.fullmatch(form, each.rstrip()) for each in rest)
        assert is_printed, f"the page shows\n{line}\nbut this was printed:\n{printed}"
