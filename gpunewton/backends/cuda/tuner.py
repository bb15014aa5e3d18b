"""Lets the GPU choose each node's kernels: every candidate is checked against im2col, and timed.
The winners are kept on disk."""

from __future__ import annotations

import hashlib
import math
import os
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...support import checks, profiling
from ...support.cache import cache_folder
from ..fused_nodes import Affine
from ..fused_operation import FusedOperation
from . import candidates, tensor_cores, tuned
from .candidates import IM2COL, TYPICAL_CLASSES, Candidate, Role
from .im2col import im2col_module
from .kernels import Module, gap_module, shared_module
from .launching import LaunchingDevice
from .trials import Contest, Trial

MODES = ("on", "off", "first")
_TRIAL_BYTES = 2**29
_LONG_ENOUGH = 2e-3  # seconds of im2col, which hide the cost of launches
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


def _drop(contest: Contest, entrant: Candidate, why: str) -> None:
    warnings.warn(
        f"the {entrant.name} kernels for the {contest.job} of {contest.node.name} are not used: "
        f"{why}. Others take their place; please report this with the output of "
        "'gpunewton doctor --json'",
        RuntimeWarning,
        stacklevel=2,
    )


class Tuner:
    """Of one network's affine nodes. The device keeps the choices, by the contests' keys."""

    def __init__(self, device: LaunchingDevice, roles: dict[Affine, Role]) -> None:
        self._device = device
        self._roles = roles
        self._checks = {
            node: tensor_cores.checks(node, role, device.gpu)
            for node, role in roles.items()
            if tensor_cores.serves(node, role, device, device.gpu)
        }
        self._listed: dict[tuple[Affine, Role], list[Contest]] = {}

    def _contests(self, node: Affine, role: Role) -> list[Contest]:
        if (node, role) not in self._listed:
            dtype = self._device.dtype
            jobs = {"forward": candidates.for_forward(node, dtype)}
            if role.trains:
                jobs["derivatives"] = candidates.for_derivatives(node, role, dtype)
            self._listed[node, role] = [Contest(job, node, role, jobs[job]) for job in jobs]
        return self._listed[node, role]

    def _deciding_contests(self, node: Affine) -> list[Contest]:
        return self._contests(candidates.stand_in(node), self._roles[node])

    def _operation(self, contest: Contest, entrant: Candidate) -> FusedOperation:
        node, device = contest.node, self._device
        if contest.is_check:
            return tensor_cores.operations([node], device, entrant["COLUMNS"])[node]
        if contest.job == "forward":
            return tuned.assemble(node, device, forward=entrant)
        return tuned.assemble(node, device, derivatives=entrant)

    def _file(self, contest: Contest) -> Path:
        device = self._device
        setting = {k: v for k, v in device.versions().items() if k not in ("number", "count")}
        modules = *contest.modules, im2col_module(contest.node, device.dtype)
        sources = [each.source() for each in modules]
        recipe = setting, device.xp.__version__, device.gpu.uses_tf32, contest.key, sources
        return cache_folder() / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:24]}.choice"

    def _trial(self, contest: Contest, reference: FusedOperation) -> tuple[Trial, float]:
        """Of more and more images, until it is long enough to time; and the reference's seconds."""
        node, own, real = contest.node, reference.footprint, self._device.dtype.itemsize
        rows = 1 + TYPICAL_CLASSES if contest.makes_jacobians else 1
        each = 3 * own.patches
        each += (2 + rows) * (own.responses + real * (node.inputs + 2 * node.outputs))
        if reference.stores_explicitly:
            each += rows * own.explicit_row
        room = min(_TRIAL_BYTES, self._device.memory_limit / 2, self._device.memory_budget() / 2)
        if each + 5 * real * (node.offset + node.parameter_count) > room:
            raise MemoryError
        if contest.is_check:
            return Trial(contest, self._device, min(_CHECKED_IMAGES, int(room // each))), math.inf
        images = min(3, int(room // each))
        while True:
            seconds = (trial := Trial(contest, self._device, images)).seconds(reference)
            more = min(8 * images + 1, int(room // each), 2049)
            if seconds > _LONG_ENOUGH or more < 2 * images:
                return trial, seconds
            images, trial = more, None  # type: ignore[assignment]

    def _hold(self, contest: Contest, errors: dict[Module, Exception]) -> str:
        # The folded weights promise no alignment.
        contest = contest._replace(node=replace(contest.node, offset=1))
        reference = tuned.assemble(contest.node, self._device)
        trial, seconds = self._trial(contest, reference)
        right, times = trial.results(reference), {IM2COL: seconds}
        for entrant in contest.entrants:
            operation = self._operation(contest, entrant)
            fault = _compiler_fault(entrant, errors)
            try:
                if not fault and not trial.is_right(operation, right):
                    fault = "they give wrong results"
            except RuntimeError as error:
                fault = f"they do not run ({error})"
            if fault:
                _drop(contest, entrant, fault)
            else:
                times[entrant.name] = 0 if contest.is_check else trial.seconds(operation)
        return min(times, key=times.__getitem__)

    def _choose(self, contest: Contest, choice: str) -> str:
        """In a new dict, as a checkpoint may hold the earlier one."""
        self._device.choices = self._device.choices | {contest.key: choice}
        return choice

    def _known_choice(self, contest: Contest) -> str | None:
        """None while the contest is still to be held."""
        names = [each.name for each in contest.entrants] + [IM2COL]
        choice = self._device.choices.get(contest.key)
        if choice not in names:
            untimed = {"off": IM2COL, "first": names[0]}
            choice = untimed.get(self._device.tuning or mode()) if contest.entrants else IM2COL
            with suppress(OSError, ValueError):
                choice = choice or self._file(contest).read_text()
        if choice is None or choice not in names:
            return None
        return self._choose(contest, choice)

    def _still_open(self, contests: Iterable[Contest]) -> list[Contest]:
        distinct = {contest.key: contest for contest in contests}.values()
        return [contest for contest in distinct if self._known_choice(contest) is None]

    def _modules_to_hold(self, contests: Iterable[Contest]) -> list[Module]:
        dtype = self._device.dtype
        found = []
        for contest in contests:
            found += [im2col_module(contest.node, dtype), gap_module(dtype), shared_module(dtype)]
            found += contest.modules
        return found

    def _decide(self, contests: Iterable[Contest]) -> None:
        if not (still_open := self._still_open(contests)):
            return
        gpu = self._device.gpu
        if not (_announced or gpu.is_quiet):
            _announced.add(gpu.index)
            news = "tuning kernels for this GPU; later runs reuse the choices"
            print(f"gpunewton: {news}", file=sys.stderr)
        errors = gpu.compile(self._modules_to_hold(still_open), self._device.threads)
        for contest in still_open:
            self._choose(contest, IM2COL)
            # Without memory im2col stays, and without a disk it is tuned again next time.
            with suppress(MemoryError, OSError), profiling.paused():
                winner = self._choose(contest, self._hold(contest, errors))
                self._file(contest).write_text(winner)
        gpu.release_idle_memory()

    def _takes_tensor_cores(self, node: Affine) -> bool:
        return node in self._checks and IM2COL not in map(self._known_choice, self._checks[node])

    def _contenders(self, node: Affine) -> dict[str, list[Candidate]]:
        """By job: the node's entrants that have won, or still may. Im2col is not listed."""
        choices = map(self._known_choice, self._deciding_contests(node))
        return {
            own.job: [each for each in own.entrants if choice in (None, each.name)]
            for own, choice in zip(self._contests(node, self._roles[node]), choices, strict=True)
        }

    def modules(self) -> list[Module]:
        """Those that tuning the nodes, and then running them, is likely to take."""
        found = []
        for node, role in self._roles.items():
            if self._takes_tensor_cores(node):
                contests = self._checks[node]
                found += [module for each in contests for module in each.modules]
                if role.trains:
                    found.append(tensor_cores.own_module(node))
            else:
                contests = self._deciding_contests(node)
                jobs = self._contenders(node)
                found += [
                    module for own in jobs.values() for each in own for module in each.modules
                ]
                if role.trains or not jobs["forward"]:
                    found.append(im2col_module(node, self._device.dtype))
            found += self._modules_to_hold(self._still_open(contests))
        return found

    def _of_winners(self, node: Affine) -> FusedOperation:
        winners = {job: next(iter(own), None) for job, own in self._contenders(node).items()}
        label = ", ".join(f"{job} by {own.name if own else IM2COL}" for job, own in winners.items())
        pair = winners["forward"], winners.get("derivatives")
        return tuned.assemble(node, self._device, *pair, self._roles[node].trains, label)

    def operations(self) -> dict[Affine, FusedOperation]:
        wide = list(filter(self._takes_tensor_cores, self._roles))
        self._decide(each for node in wide for each in self._checks[node])
        wide = list(filter(self._takes_tensor_cores, wide))
        others = [node for node in self._roles if node not in wide]
        self._decide(each for node in others for each in self._deciding_contests(node))
        found = {node: self._of_winners(node) for node in others}
        return found | tensor_cores.operations(wide, self._device)
