"""Options that several commands share."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..data.reading import ENDS, RESIZES, Reading
from ..io.network_file import read_network_file
from ..io.readers.base import Request
from ..nn.network import Network, image_shape
from ..nn.nodes import Shape
from ..nn.presets import PRESETS
from ..support import checks


class UsageError(ValueError):
    """Options that do not go together, or a value out of range."""


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


def size(text: str) -> int:
    try:
        return checks.byte_count("it", text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def count_or_share(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def count_or_name(text: str) -> int | str:
    if text not in ("auto", "head", "all") and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(
            f"must be auto, head, all or a count of layers, not {text!r}"
        )
    return int(text) if text.isdecimal() else text


def add_backend(parser: argparse.ArgumentParser, *, dtype: bool = True, limit: bool = True) -> None:
    group = parser.add_argument_group("hardware")
    group.add_argument(
        "--backend", default="auto", metavar="NAME", help="auto, cuda, cuda:N, cpu or numpy"
    )
    if dtype:
        group.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    if limit:
        group.add_argument(
            "--memory-limit", type=size, metavar="SIZE", help="beyond the images, like 2GB"
        )


def add_network(parser: argparse._ActionsContainer) -> None:
    presets = ", ".join(PRESETS)
    parser.add_argument(
        "--net",
        default="cnn3",
        metavar="NAME|FILE",
        help=f"{presets}, or a .config or JSON file (cnn3)",
    )
    parser.add_argument(
        "--trainable",
        type=count_or_name,
        default="auto",
        metavar="WHICH",
        help="auto, head, all, or a count of layers from the end; the others are frozen",
    )


def network_file(args: argparse.Namespace) -> Path | None:
    return None if args.net in PRESETS else Path(args.net)


def network_of(args: argparse.Namespace) -> tuple[str | Network, bool]:
    """A preset's name or a file's network, and whether that file is in simpleNN's format."""
    if args.net in PRESETS:
        return str(args.net), False
    if not Path(args.net).exists():
        raise UsageError(f"--net {args.net} is neither a file nor one of {', '.join(PRESETS)}")
    net, is_simplenns = read_network_file(args.net)
    if args.shape and tuple(args.shape) != net.input_shape:
        raise UsageError(f"--shape is {tuple(args.shape)}, but {args.net} takes {net.input_shape}")
    return net, is_simplenns


def add_problem(parser: argparse.ArgumentParser, images: int) -> None:
    """For the commands that need the sizes of a problem, but no data."""
    add_network(parser)
    parser.add_argument(
        "--shape", type=positive, nargs=3, metavar=("H", "W", "C"), help="of an image (28 28 1)"
    )
    parser.add_argument("--classes", type=positive, default=10, metavar="N", help="(10)")
    parser.add_argument("--images", type=positive, default=images, metavar="N", help=f"({images})")
    parser.add_argument("--jacobian", default="auto", choices=["auto", "stored", "free"])
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    add_backend(parser)


def problem_network(args: argparse.Namespace) -> Network:
    net, _ = network_of(args)
    if isinstance(net, Network):
        return net
    return Network.preset(net, args.shape or (28, 28, 1), args.classes)


def add_data(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    group.add_argument(
        "--shape",
        type=positive,
        nargs=3,
        metavar=("H", "W", "C"),
        help="of flat rows; image files are resized to it",
    )
    group.add_argument("--resize", choices=RESIZES, help="of image files (stretch)")
    group.add_argument("--channel-order", choices=["hwc", "chw"], help="of flat rows in colour")
    group.add_argument(
        "--label-column",
        metavar="first|last|folder|NAME",
        help="of a table; or several names, with commas; folder takes the folders' names instead",
    )
    group.add_argument(
        "--labels", type=Path, metavar="FILE", help="a table that labels DATA's images"
    )
    group.add_argument("--image-axis", choices=ENDS, help="of an array, where that is ambiguous")
    group.add_argument("--index-base", type=int, choices=[0, 1], help="of LIBSVM text")
    group.add_argument(
        "--pool",
        type=positive,
        metavar="N",
        help="max-pool the images first; the paper uses 3 for smallNORB",
    )


def data_request(
    args: argparse.Namespace, split: str, known: Shape | None, earlier: Reading | None = None
) -> Request:
    shape = image_shape("--shape", args.shape) if args.shape else known
    names = ("pool", "channel_order", "image_axis", "label_column", "index_base")
    stretches = args.shape and not (earlier and earlier.resize)
    given = Reading(
        args.resize or ("stretch" if stretches else None), **{n: getattr(args, n) for n in names}
    )
    return Request(split, shape, given, earlier, args.labels)
