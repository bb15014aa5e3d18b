"""A command-line option for every setting of every solver."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection
from functools import partial

from ..solvers import SOLVERS, AutoSolver, Newton, implied_by
from ..solvers.base import AnySolver
from ..support.parameters import AUTO
from .options import UsageError, count_or_share

_MEANINGS = {
    "max_iter": "Newton iterations",
    "sample": "images in the Gauss-Newton matrix: a share like 0.05, or a count",
    "cg_max_iter": "most CG steps an iteration",
    "damping": "added to the curvature; at first, where it adapts",
    "cg_tolerance": "the relative residual that ends CG",
    "adapt_damping": "Levenberg-Marquardt updates of the damping",
    "drop": "factor on the damping after a well-predicted step",
    "boost": "factor on the damping after a badly predicted one",
    "ratio_low": "actual over predicted reduction below which damping rises",
    "ratio_high": "and above which it falls",
    "eta": "share of the slope's reduction that a step must reach",
    "max_backtracks": "most halvings of a step",
    "gradient_tolerance": "the gradient norm that ends the run",
    "jacobian": "auto, stored or free",
    "precondition": "precondition CG by Kronecker factors",
    "epochs": "passes over the data",
    "max_seconds": "seconds of training; batch-newton with neither limit stops by itself",
    "batch_size": "images a step",
    "momentum": "share of the last step that is kept",
    "trust": "most that a step may change the outputs, in the curvature's norm, squared",
    "max_step": "largest step along the natural gradient",
    "refresh": "steps between estimates of the factors, at first; later up to 4 times as many",
    "factors": "patches; for global pooling calibrated; or for large pretrained layers centred",
    "shrink": "share of the weights that a step takes off, at first",
    "lr": "learning rate; without it, SGD cross-validates",
    "decay": "the rate is lr / (1 + decay * step)",
    "beta1": "memory of the gradient's mean",
    "beta2": "memory of its square",
    "epsilon": "added to the gradient's spread",
}
_SIMPLENN_NAMES = {
    "max_iter": "-iter_max",
    "cg_tolerance": "-xi",
    "cg_max_iter": "-CGmax",
    "damping": "-lambda",
    "drop": "-drop",
    "boost": "-boost",
    "eta": "-eta",
    "sample": "-GNsize",
}


def _defaults() -> dict[str, dict[str, object]]:
    """For each setting, its default in each solver that has it."""
    found: dict[str, dict[str, object]] = {}
    for name, kind in SOLVERS.items():
        for setting in kind().get_params():
            found.setdefault(setting, {})[name] = kind().setting(setting)
    return found


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _or_auto(kind: Callable[[str], object]) -> Callable[[str], object]:
    def parse(text: str) -> object:
        return AUTO if text == AUTO else kind(text)

    parse.__name__ = kind.__name__  # which argparse shows in its error
    return parse


def _add_setting(group: argparse._ArgumentGroup, setting: str, defaults: dict[str, object]) -> None:
    """Its type is that of its default."""
    adapts = any(setting in kind.usual for kind in SOLVERS.values())
    texts = {
        name: f"{value:.4g}" if isinstance(value, float) else str(value).lower()
        for name, value in defaults.items()
    }
    shown = ", ".join(f"{name} {text}" if len(texts) > 1 else text for name, text in texts.items())
    note = "; by default it adapts to the data" if adapts else ""
    flags = filter(None, [_flag(setting), _SIMPLENN_NAMES.get(setting)])
    add = partial(group.add_argument, *flags, help=f"{_MEANINGS[setting]} [{shown}{note}]")
    kind = next((type(value) for value in defaults.values() if value is not None), float)
    if kind is bool:
        add(action=argparse.BooleanOptionalAction)
        return
    parse: Callable[[str], object] = count_or_share if setting == "sample" else kind
    metavars: dict[object, str] = {int: "N", str: "NAME"}
    add(type=_or_auto(parse) if adapts else parse, metavar=metavars.get(parse, "X"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """A setting that several solvers share stands under the first."""
    unlisted = _defaults()
    order = list(unlisted)
    for name, kind in SOLVERS.items():
        settings = sorted(kind().get_params(), key=order.index)
        note = "Defaults are in brackets. Names with one dash are simpleNN's."
        if shared := [setting for setting in settings if setting not in unlisted]:
            note = f"It also takes {', '.join(map(_flag, shared))}."
        group = parser.add_argument_group(f"with --solver {name}", note)
        for setting in settings:
            if setting in unlisted:
                _add_setting(group, setting, unlisted.pop(setting))


def _meant(
    args: argparse.Namespace, given: Collection[str], earlier: AnySolver | None, is_papers: bool
) -> type[AnySolver | AutoSolver]:
    if args.solver not in (None, AUTO):
        return SOLVERS[args.solver]
    if earlier and set(given) <= set(earlier.get_params()):
        return type(earlier)
    is_augmented = args.augment not in (None, [], ["none"])
    wants_paper = is_papers and args.solver is None and not is_augmented
    if wants_paper and set(given) <= set(Newton().get_params()):
        return Newton
    try:
        return implied_by(given)
    except ValueError as error:
        raise UsageError(f"{', '.join(map(_flag, given))}: {error} (--solver)") from None


def build(
    args: argparse.Namespace, earlier: AnySolver | None = None, is_papers: bool = False
) -> AnySolver | AutoSolver:
    """A warm start keeps its `earlier` solver, and each setting that is not given. `is_papers`
    says that the network came from a file of simpleNN's, which implies the paper's solver."""
    owners = _defaults()
    given = {name: value for name in owners if (value := getattr(args, name)) is not None}
    kind = _meant(args, given, earlier, is_papers)
    args.solver = kind.name
    for setting in given:
        if setting not in kind().get_params():
            raise UsageError(
                f"{_flag(setting)} is a setting of --solver "
                f"{' or '.join(owners[setting])}, not of {args.solver}"
            )
    kept = earlier.get_params() if earlier and earlier.name == kind.name else {}
    try:
        return kind(**kept | given)
    except ValueError as error:
        setting = next((name for name in given if str(error).startswith(name)), "")
        raise UsageError(f"{_flag(setting)}: {error}" if setting else str(error)) from None
