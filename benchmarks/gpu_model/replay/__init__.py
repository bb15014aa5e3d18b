"""Replays a launch's machine code on one multiprocessor of a card, cycle by cycle."""

from __future__ import annotations

import ctypes
import math
import platform
import struct
import subprocess
from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cache import kept
from ..cards import Card
from . import structures
from .sass import Kernel

_FOLDER = Path(__file__).parent
_FIRST_PARAMETER = 0x160  # in the first bank of constants, from Turing to Ada
_WAVES = 3  # of resident blocks, which stand for all that a multiprocessor gets


class Call(NamedTuple):
    """A launch."""

    kernel: Kernel
    grid: Sequence[int]
    block: Sequence[int]
    arguments: Sequence[bytes]
    arrays: Sequence[tuple[int, int]]  # the start and end of each, in this process's memory

    def resident(self, card: Card) -> int:
        threads = math.prod(self.block)
        return card.resident_blocks(threads, self.kernel.registers, self.kernel.shared_bytes)


@cache
def sources() -> list[str]:
    return [file.read_text() for file in sorted(_FOLDER.glob("*.*"))]


@cache
def _library() -> ctypes.CDLL:
    command = ["g++", "-std=c++17", "-O3", "-march=native", "-fno-strict-aliasing"]
    command += ["-fPIC", "-shared", str(_FOLDER / "multiprocessor.cpp")]
    recipe = command, sources(), platform.node()
    library = ctypes.CDLL(kept(recipe, lambda path: subprocess.check_call([*command, "-o", path])))
    library.replay.restype = ctypes.c_char_p
    return library


def _constants(call: Call) -> bytes:
    bank = struct.pack("<6I", *call.block, *call.grid).ljust(_FIRST_PARAMETER, b"\0")
    for argument in call.arguments:
        alignment = math.gcd(len(argument), 8)
        bank += bytes(-len(bank) % alignment) + argument
    banks = bank, call.kernel.tables, b""
    return b"".join(each.ljust(structures.BANK_BYTES, b"\0") for each in banks)


def _run(call: Call, card: Card, blocks: np.ndarray, stores: bool) -> Counter[str]:
    resident = call.resident(card)
    arrays = (structures.Array * len(call.arrays))(
        *((start, end, card.is_cold(end - start)) for start, end in call.arrays)
    )
    constants = ctypes.create_string_buffer(_constants(call))
    launch = structures.Launch(
        *map(ctypes.addressof, (call.kernel.code, constants, arrays)),
        blocks.ctypes.data,
        len(arrays),
        len(blocks),
        resident,
        call.kernel.shared_bytes,
        card.l1_bytes(resident, call.kernel.shared_bytes),
        tuple(call.grid),
        tuple(call.block),
        stores,
    )
    fields = structures.Multiprocessor._fields_
    unit = structures.Multiprocessor(*(getattr(card, name) for name, _ in fields))
    outcome = structures.Outcome()
    if fault := _library().replay(*map(ctypes.byref, (unit, launch, outcome))):
        raise RuntimeError(fault.decode())
    counts = Counter({name: getattr(outcome, name) for name, _ in outcome._fields_[:-1]})
    for cause, number in structures.IDLENESS.items():
        counts[f"idle: {cause.lower().replace('_', ' ')}"] = outcome.idle[number]
    return counts


def busiest_multiprocessor(call: Call, card: Card) -> Counter[str]:
    """Its cycles, its instructions, and its empty issue slots by their cause."""
    total = math.prod(call.grid)
    share = math.ceil(total / card.multiprocessors)
    replayed = min(share, _WAVES * call.resident(card))
    # From all over the grid, whose parts may differ in their work.
    blocks = ((np.arange(replayed) + 0.47) * total / replayed).astype(np.int64)
    counts = _run(call, card, blocks, stores=False)
    return Counter({name: count * share / replayed for name, count in counts.items()})


def seconds(counts: Counter[str], traffic: int, card: Card) -> float:
    """Of a launch, which also has to move each of its operands through the card's memory once."""
    hertz = card.hertz * (card.tensor_clock if counts["matrix_products"] else 1)
    return max(counts["cycles"] / hertz, card.memory_seconds(traffic))


def execute(call: Call, card: Card) -> None:
    """Runs all the blocks, and writes their results."""
    _run(call, card, np.arange(math.prod(call.grid), dtype=np.int64), stores=True)
