"""What ptxas and nvdisasm say of a kernel."""

from __future__ import annotations

import importlib.metadata
import re
import subprocess
import tempfile
from functools import cache
from typing import NamedTuple

from tests.gpu.nvrtc import Compiled

_REAL = ("FFMA", "FADD", "FMUL", "DFMA", "DADD", "DMUL")


class Facts(NamedTuple):
    registers: int
    shared_bytes: int
    spilled_bytes: int
    other_instructions: int  # than floating-point arithmetic, in the whole kernel
    inner_loop_fma_share: float  # of the innermost loop with the most multiply-adds


@cache
def _listing(cubin: bytes) -> str:
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    (tool,) = (file.locate() for file in files if file.stem == "nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin + b"\0")  # CuPy drops its last byte, as if it were text
        file.flush()
        return subprocess.run(
            [tool, "-c", file.name], capture_output=True, text=True, check=True
        ).stdout


def describe(compiled: Compiled, kernel: str) -> Facts:
    report = re.search(rf"entry function '{kernel}'.*?Used [^\n]*", compiled.log, re.S)[0]
    numbers = (
        re.search(rf"(\d+) {what}", report)
        for what in ("registers", "bytes smem", "bytes spill stores")
    )
    text = _listing(compiled.cubin).partition(f"\n.text.{kernel}:")[2].partition("\n//---")[0]
    names, labels, loops = [], {}, []
    for label, name, rest in re.findall(r"(?m)^(\.L\w+):|\*/\s+(?:@\S+ )?(\w+)(.*);", text):
        if label:
            labels[label] = len(names)
        elif name != "NOP":
            names.append(name)
            if name == "BRA" and (start := labels.get(re.search(r"\.L\w+|$", rest)[0])) is not None:
                loops.append((start, len(names)))
    with_fma = [loop for loop in loops if any(name.endswith("FMA") for name in names[slice(*loop)])]
    inner = [names[a:b] for a, b in with_fma if not any(a <= c and d < b for c, d in with_fma)] or [
        names
    ]
    fma, length = max((sum(name.endswith("FMA") for name in own), len(own)) for own in inner)
    return Facts(
        *(int(found[1]) if found else 0 for found in numbers),
        sum(n not in _REAL for n in names),
        fma / length,
    )
