"""The parts of the commands' pages: each is one HTML file that loads nothing."""

from __future__ import annotations

import argparse
import base64
import hashlib
import io
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from pathlib import Path

import numpy as np

from ..io.atomic import check_writable, write_atomically
from ..io.readers.base import Dataset
from ..support.text import printable
from .outputs import protect

_SIDE = 160  # of a thumbnail
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="generator" content="gpunewton">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {scripts}">
<meta name="viewport" content="width=device-width, initial-scale=1">"""


def text(words: object) -> str:
    return escape(printable(str(words)))


def name_of(data: Dataset, image: int) -> str:
    return data.names[image] if data.names else f"image {image}"


def pixels_of(data: Dataset, image: int) -> np.ndarray:
    return np.asarray(data.X[image : image + 1][0])


def as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Grey, as (height, width), or in three colours."""
    pixels = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0]
    if pixels.dtype == np.uint8:
        return pixels
    values = pixels.astype(np.float64)
    return np.asarray(255 * (values - values.min()) / (np.ptp(values) or 1), np.uint8)


def _thumbnail(pixels: np.ndarray, side: int) -> str:
    from PIL import Image

    small = Image.fromarray(np.ascontiguousarray(as_bytes(pixels)))
    kind = "jpeg" if max(small.size) > _SIDE else "png"
    small.thumbnail((side, side))
    file = io.BytesIO()
    small.save(file, kind)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def picture(pixels: np.ndarray, side: int = _SIDE) -> str:
    """Features are a single pixel, and get none."""
    return "" if pixels.shape[:2] == (1, 1) else f'<img alt="" src="{_thumbnail(pixels, side)}">'


def figure(pixels: np.ndarray, name: str, facts: dict[str, str]) -> str:
    lines = [f"{text(what)} <b>{text(value)}</b><br>" for what, value in facts.items()]
    caption = f"{''.join(lines)}<small>{text(name)}</small>"
    return f"<figure>{picture(pixels)}<figcaption>{caption}</figcaption></figure>"


def figure_of(data: Dataset, image: int, facts: dict[str, str]) -> str:
    return figure(pixels_of(data, image), name_of(data, image), facts)


def gallery(figures: Iterable[str]) -> str:
    return '<div class="figures">' + ("\n".join(figures) or "None.") + "</div>"


def add_argument(parser: argparse.ArgumentParser, content: str) -> None:
    meaning = f"write an HTML page with {content}"
    parser.add_argument("--report", type=Path, metavar="FILE", help=meaning)


def check(args: argparse.Namespace, sets: Iterable[Dataset], given: Iterable[Path] = ()) -> None:
    """Before the work, so that none of it is lost."""
    if args.report:
        read = (path for data in sets for path in data.sources)
        protect({"--report": args.report}, [args.model, args.data, args.labels, *given, *read])
        check_writable(args.report)


def asset(name: str) -> str:
    return (files("gpunewton.cli") / "web" / name).read_text("utf-8")


def write(path: Path, title: str, parts: Iterable[str], style: str = "", script: str = "") -> None:
    """The page may run `script`, and no other."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = [
        _HEAD.format(scripts=f"'sha256-{digest}'" if script else "'none'"),
        f"<style>\n{asset('page.css')}{style}</style>",
        f"<title>{text(title)}</title><h1>{text(title)}</h1>",
        *parts,
    ]
    if script:
        page.append(f'<script type="module">{script}</script>')
    write_atomically(path, "\n".join([*page, "</html>\n"]).encode())
