"""Compiles every candidate of some networks for each architecture, and lists the kernels that
spill registers to memory.

python -m benchmarks.gpu_model.spills [--case NET H W C]
"""

from __future__ import annotations

import argparse
import re
from collections import defaultdict
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

import gpunewton as gn
from gpunewton.backends.cuda import candidates, kernels, tensor_cores
from gpunewton.backends.fused_nodes import Affine
from gpunewton.backends.fusing import fuse

from .. import emulated, problems

ARCHITECTURES = (75, 80, 89, 90, 120)


def modules_of(net: gn.Network, architecture: int) -> Iterator[kernels.Module]:
    dtype = np.dtype(np.float32)
    card: Any = SimpleNamespace(precision="auto", dtype=dtype, architecture=architecture)
    for node in (each for each in fuse(net).nodes if isinstance(each, Affine)):
        role = candidates.Role(True, node.index > 0)
        entrants = candidates.for_forward(node, dtype) + candidates.for_derivatives(
            node, role, dtype
        )
        if tensor_cores.serves(node, role, card, card):
            entrants += [each.entrants[0] for each in tensor_cores.checks(node, role, card)]
        for entrant in entrants:
            yield from entrant.modules


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_model.spills", description=__doc__)
    problems.add_case_option(parser)
    cases = problems.given_cases(parser.parse_args()) or [problems.CNN3, problems.CNN5]
    machine = emulated.machine()
    nets = [case.network() for case in cases]
    for architecture in ARCHITECTURES:
        spills = defaultdict(list)
        modules = (module for net in nets for module in modules_of(net, architecture))
        for module in dict.fromkeys(modules):
            log = machine.compile_for_a_card(module.source(), kernels.OPTIONS, architecture).log
            for name, size in re.findall(r"properties for (\w+)\n.*?(\d+) bytes spill stores", log):
                spills[name].append(int(size))
        print(f"sm_{architecture}: {sum(map(len, spills.values()))} kernels")
        for name, sizes in spills.items():
            if count := np.count_nonzero(sizes):
                print(f"  {name}: {count} of {len(sizes)} spill, up to {max(sizes)} bytes a thread")


if __name__ == "__main__":
    main()
