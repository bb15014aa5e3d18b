"""Lets the GPU choose each node's kernels: every candidate is checked against the plain path, and
timed. The winners are kept on disk."""

from __future__ import annotations

import hashlib
import math
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...support import checks, profiling
from ...support.cache import cache_folder
from ..device import Device
from ..fused_nodes import Affine
from . import candidates, tensor_cores, tuned
from .candidates import PLAIN, TYPICAL_CLASSES, Candidate, Role
from .gpu import Gpu
from .kernels import Module, gap_module, shared_module
from .plain import plain_module
from .trials import Contest, Trial

MODES = ("on", "off", "first")
_TRIAL_BYTES = 2**29
_LONG_ENOUGH = 2e-3  # seconds of the plain path, which hide the cost of launches
_CHECKED_IMAGES = 9
_announced: set[int] = set()


def mode() -> str:
    given = os.environ.get("GPUNEWTON_TUNE", "").lower() or "on"
    given = {"1": "on", "true": "on", "0": "off", "false": "off", "no": "off"}.get(given, given)
    return checks.one_of("GPUNEWTON_TUNE", given, MODES)


def _compiler_fault(entrant: Candidate, errors: dict[Module, Exception]) -> str | None:
    error = next(filter(None, map(errors.get, entrant.modules)), None)
    if isinstance(error, MemoryError):
        raise MemoryError
    first_line = str(error).strip().partition("\n")[0]
    return f"they do not compile ({first_line})" if error else None


class Tuner:
    def __init__(self, device: Device, gpu: Gpu) -> None:
        self._device, self._gpu = device, gpu
        self.choices: dict[str, str] = {}  # by the contests' keys

    def _operation(self, contest: Contest, entrant: Candidate | None) -> Any:
        if entrant and contest.is_check:
            return tensor_cores.TensorAffine(
                contest.node, self._device, self._gpu, entrant["COLUMNS"]
            )
        pair = (entrant, None) if contest.job == "forward" else (None, entrant)
        return tuned.assemble(contest.node, self._device, self._gpu, *pair)

    def _file(self, contest: Contest) -> Any:
        setting = {k: v for k, v in self._device.versions().items() if k not in ("number", "count")}
        modules = [module for each in contest.entrants for module in each.modules]
        sources = [each.source() for each in (*modules, self._operation(contest, None).module)]
        recipe = setting, self._device.xp.__version__, self._gpu.uses_tf32, contest.key, sources
        return cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]}.choice"

    def _drop(self, contest: Contest, entrant: Candidate, why: str) -> None:
        warnings.warn(
            f"the {entrant.name} kernels for the {contest.job} of {contest.node.name} are not "
            f"used: {why}. "
            "Others take their place; please report this with the output of 'gpunewton doctor "
            "--json'",
            RuntimeWarning,
            stacklevel=2,
        )

    def _trial(self, contest: Contest, plain: Any) -> tuple[Trial, float]:
        """Of more and more images, until it is long enough to time; and the plain path's
        seconds."""
        node, own, real = contest.node, plain.footprint, self._device.dtype.itemsize
        rows = 1 + TYPICAL_CLASSES if contest.makes_jacobians else 1
        each = (
            3 * own.patches
            + (2 + rows) * (own.responses + real * (node.inputs + 2 * node.outputs))
            + rows * own.explicit_row * plain.stores_explicitly
        )
        room = min(_TRIAL_BYTES, self._device.memory_limit / 2, self._device.memory_budget() / 2)
        if each + 5 * real * (node.offset + node.parameter_count) > room:
            raise MemoryError
        if contest.is_check:
            return Trial(contest, self._device, min(_CHECKED_IMAGES, int(room // each))), math.inf
        images = min(3, int(room // each))
        while True:
            seconds = (trial := Trial(contest, self._device, images)).seconds(plain)
            more = min(8 * images + 1, int(room // each), 2049)
            if seconds > _LONG_ENOUGH or more < 2 * images:
                return trial, seconds
            images, trial = more, None  # type: ignore[assignment]

    def _hold(self, contest: Contest, errors: dict[Module, Exception]) -> str:
        contest = contest._replace(node=replace(contest.node, offset=1))  # θ promises no alignment
        plain = self._operation(contest, None)
        trial, seconds = self._trial(contest, plain)
        right, times = trial.results(plain), {PLAIN: seconds}
        for entrant in contest.entrants:
            operation = self._operation(contest, entrant)
            fault = _compiler_fault(entrant, errors)
            try:
                if not fault and not trial.is_right(operation, right):
                    fault = "they give wrong results"
            except RuntimeError as error:
                fault = f"they do not run ({error})"
            if fault:
                self._drop(contest, entrant, fault)
            else:
                times[entrant.name] = 0 if contest.is_check else trial.seconds(operation)
        return min(times, key=times.__getitem__)

    def _known_choice(self, contest: Contest) -> str | None:
        """None while the contest is still to be held."""
        names = [each.name for each in contest.entrants] + [PLAIN]
        choice = self.choices.get(contest.key)
        if choice not in names:
            untimed = {"off": PLAIN, "first": names[0]}
            choice = untimed.get(self._device.tuning or mode()) if contest.entrants else PLAIN
            with suppress(OSError, ValueError):
                choice = choice or self._file(contest).read_text()
        if choice not in names:
            return None
        assert choice
        self.choices[contest.key] = choice
        return choice

    def _still_open(self, contests: Sequence[Contest]) -> list[Contest]:
        distinct = {contest.key: contest for contest in contests}.values()
        return [contest for contest in distinct if self._known_choice(contest) is None]

    def _modules_to_hold(self, contests: Sequence[Contest]) -> list[Module]:
        dtype = self._device.dtype
        found = []
        for contest in contests:
            found += [plain_module(contest.node, dtype), gap_module(dtype), shared_module(dtype)]
            found += [module for each in contest.entrants for module in each.modules]
        return found

    def _decide(self, contests: Sequence[Contest]) -> None:
        if not (still_open := self._still_open(contests)):
            return
        if not (_announced or self._gpu.is_quiet):
            _announced.add(self._gpu.index)
            print(
                "gpunewton: tuning kernels for this GPU; later runs reuse the choices",
                file=sys.stderr,
            )
        errors = self._gpu.compile(self._modules_to_hold(still_open), self._device.threads)
        for contest in still_open:
            self.choices[contest.key] = PLAIN
            # Without memory it stays plain, and without a disk it is tuned again next time.
            with suppress(MemoryError, OSError), profiling.paused():
                self.choices[contest.key] = self._hold(contest, errors)
                self._file(contest).write_text(self.choices[contest.key])
        self._gpu.release_idle_memory()

    def _checks(self, node: Affine, role: Role) -> list[Contest]:
        """Of the tensor cores' kernels; none for a node that is not to take them."""
        if not tensor_cores.serves(node, role, self._device, self._gpu):
            return []
        checks = tensor_cores.checks(node, role, self._gpu)
        return [] if PLAIN in map(self._known_choice, checks) else checks

    def _contests(self, node: Affine, role: Role) -> list[Contest]:
        dtype = self._device.dtype
        contests = [Contest("forward", node, role, candidates.for_forward(node, dtype))]
        if role.trains:
            entrants = candidates.for_derivatives(node, role, dtype)
            contests.append(Contest("derivatives", node, role, entrants))
        return contests

    def _deciding_contests(self, node: Affine, role: Role) -> list[Contest]:
        return self._contests(candidates.stand_in(node), role)

    def _contenders(self, node: Affine, role: Role) -> dict[str, list[Candidate]]:
        """By job: the node's entrants that have won, or still may. The plain path is not listed."""
        pairs = zip(self._contests(node, role), self._deciding_contests(node, role), strict=True)
        found = {}
        for own, deciding in pairs:
            choice = self._known_choice(deciding)
            found[own.job] = [each for each in own.entrants if choice in (None, each.name)]
        return found

    def modules(self, roles: dict[Affine, Role]) -> list[Module]:
        """Those that tuning these nodes, and then running them, is likely to take."""
        found = []
        for node, role in roles.items():
            if contests := self._checks(node, role):
                entrants = [each for contest in contests for each in contest.entrants]
                if role.trains:
                    found.append(tensor_cores.own_module(node))
            else:
                contests = self._deciding_contests(node, role)
                contenders = self._contenders(node, role)
                entrants = [each for own in contenders.values() for each in own]
                if role.trains or not contenders["forward"]:
                    found.append(plain_module(node, self._device.dtype))
            found += [module for each in entrants for module in each.modules]
            found += self._modules_to_hold(self._still_open(contests))
        return found

    def _of_winners(self, node: Affine, role: Role) -> tuned.FusedForward:
        winners = {job: next(iter(own), None) for job, own in self._contenders(node, role).items()}
        pair = winners["forward"], winners.get("derivatives")
        operation = tuned.assemble(node, self._device, self._gpu, *pair)
        names = {job: each.name if each else PLAIN for job, each in winners.items()}
        operation.candidate = ", ".join(f"{job} by {name}" for job, name in names.items())
        if not role.trains:
            operation.without_patches()
        return operation

    def operations(self, roles: dict[Affine, Role]) -> dict[Affine, Any]:
        self._decide([each for item in roles.items() for each in self._checks(*item)])
        wide = [node for node, role in roles.items() if self._checks(node, role)]
        others = {node: role for node, role in roles.items() if node not in wide}
        self._decide([each for item in others.items() for each in self._deciding_contests(*item)])
        found = {node: self._of_winners(node, role) for node, role in others.items()}
        return found | tensor_cores.operations(wide, self._device, self._gpu)
