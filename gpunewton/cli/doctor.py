"""Say which backends work and why the others do not, and check each against numpy.

gpunewton doctor
gpunewton doctor --backend cuda --json > report.json
"""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util
import json
import platform
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .. import __version__, backends
from ..backends.device import BackendBroken, BackendUnavailable
from ..support.arrays import Array, to_host
from .doctor_checks import checks

_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}
_PACKAGES = re.compile(r"numpy|scipy|mpi4py|ziglang|cupy.*|cuda-.*|nvidia-.*|nvmath.*", re.I)
_HEADINGS = {"unavailable": "unavailable", "broken": "FAILS", "wrong": "GIVES WRONG RESULTS"}
# Each dependency beside numpy: its module, and what cannot be done without it.
DEPENDENCIES = {
    "h5py": ("h5py", "to read HDF5 files and newer .mat files"),
    "huggingface_hub": ("huggingface_hub", "to download pretrained networks"),
    "imagecodecs": ("imagecodecs", "to read some TIFFs, and PNGs of 16 bits"),
    "pillow": ("PIL", "to read and resize photos"),
    "platformdirs": ("platformdirs", "to keep compiled kernels and tuned choices"),
    "safetensors": ("safetensors", "to save and load models"),
    "scipy": ("scipy", "to train"),
    "threadpoolctl": ("threadpoolctl", "to compute on the CPU"),
    "tifffile": ("tifffile", "to read TIFFs"),
    "tqdm": ("tqdm", "to show progress"),
    "webencodings": ("webencodings", "to read tables and network files"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", metavar="NAME", help="check this one alone: cuda, cuda:N, cpu, numpy or auto"
    )
    parser.add_argument("--json", action="store_true", help="print a report to attach to a bug")


def _missing_packages() -> dict[str, str]:
    return {
        package: purpose
        for package, (module, purpose) in DEPENDENCIES.items()
        if importlib.util.find_spec(module) is None
    }


def _told(fault: Exception) -> str:
    if isinstance(fault, ModuleNotFoundError) and fault.name:
        return f"the package {fault.name.partition('.')[0]} is missing"
    return f"{type(fault).__name__}: {fault}"


def _result(check: Callable[[], Array], right: np.ndarray, tolerance: float) -> dict[str, Any]:
    try:
        error = float(np.abs(to_host(check()) - right).max() / np.abs(right).max())
    except Exception as fault:  # reporting any fault is this command's job
        return {"passed": False, "error": None, "fault": _told(fault)}
    return {"passed": error <= tolerance, "error": error if np.isfinite(error) else None}


def _examine(name: str) -> dict[str, Any]:
    try:
        backend = backends.select(name, "float32")
        report: dict[str, Any] = {"description": backend.describe(), "device": backend.versions()}
        earlier = backend.graph_counts()
        right = _expected()
        report["checks"] = results = [
            {"name": check, "dtype": dtype, "tolerance": tolerance}
            | _result(job, right[check], tolerance)
            for dtype, tolerance in _TOLERANCES.items()
            for check, job in checks(name, dtype).items()
        ]
        graphs = {what: count - earlier[what] for what, count in backend.graph_counts().items()}
    except BackendUnavailable as reason:
        status = "broken" if isinstance(reason, BackendBroken) else "unavailable"
        return {"status": status, "reason": str(reason), "checks": []}
    except Exception as fault:
        return {"status": "broken", "reason": _told(fault), "checks": []}
    if graphs:
        report["graphs"] = graphs
    if faults := [f"{r['name']}: {r['fault']}" for r in results if "fault" in r]:
        return {"status": "broken", "reason": faults[0]} | report
    if failed := [f"{r['name']} in {r['dtype']}" for r in results if not r["passed"]]:
        return {"status": "wrong", "reason": ", ".join(failed)} | report
    if lost := graphs.get("given up"):
        return {"status": "broken", "reason": f"CUDA graphs were given up: {lost}"} | report
    return {"status": "works"} | report


def _line(name: str, found: dict[str, Any]) -> str:
    if found["status"] != "works":
        return f"{name:<6} {_HEADINGS[found['status']]}: {found['reason']}"
    errors = (
        f"{max(r['error'] for r in found['checks'] if r['dtype'] == dtype):.0e} in {dtype}"
        for dtype in _TOLERANCES
    )
    line = f"{name:<6} works: {found['description']}; differs from numpy by {', '.join(errors)}"
    graphs = ", ".join(f"{count} {what}" for what, count in found.get("graphs", {}).items())
    return f"{line}; graphs: {graphs}" if graphs else line


@cache
def _expected() -> dict[str, np.ndarray]:
    return {name: to_host(job()) for name, job in checks("numpy", "float64").items()}


def _taken_by_auto() -> str | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # they would repeat the report
            return backends.select("auto", "float32").name
    except ImportError:
        return None


def _versions() -> dict[str, str]:
    own = {"gpunewton": __version__, "python": platform.python_version()}
    installed = importlib.metadata.distributions()
    return own | {d.name: d.version for d in installed if _PACKAGES.fullmatch(d.name or "")}


def run(args: argparse.Namespace) -> int:
    """A backend that was asked for by name must work. Otherwise one may be unavailable."""
    if args.backend:
        backends.check_name(args.backend)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!a CUDA graph)", UserWarning)  # of the toy models
        names = [args.backend] if args.backend else backends.NAMES
        found = {name: _examine(name) for name in names}
    acceptable = ("works",) if args.backend else ("works", "unavailable")
    sound = all(each["status"] in acceptable for each in found.values())
    missing = _missing_packages()
    auto = None if args.backend else _taken_by_auto()
    if args.json:
        report = {"passed": sound, "platform": platform.platform(), "versions": _versions()}
        print(json.dumps(report | {"missing": missing, "auto": auto, "backends": found}, indent=2))
        return int(not sound)
    for package, purpose in missing.items():
        print(f"{package} is missing, and is needed {purpose}: pip install {package}")
    for name, own in found.items():
        print(_line(name, own))
    if auto:
        print(f"auto takes {auto}")
    return int(not sound)
