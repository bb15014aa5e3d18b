"""Write a model as an ONNX graph, resizing and preprocessing included.

gpunewton export model.safetensors model.onnx
"""

from __future__ import annotations

import argparse
from pathlib import Path

from ..interop.onnx_export import to_onnx
from ..io import model_file
from ..io.atomic import write_atomically
from .outputs import protect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file that train wrote")
    parser.add_argument("out", type=Path, metavar="OUT", help="the .onnx file to write")


def run(args: argparse.Namespace) -> None:
    protect({"OUT": args.out}, [args.model])
    write_atomically(args.out, to_onnx(model_file.read(args.model)))
    print(f"saved {args.out}")
