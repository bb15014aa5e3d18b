"""Compiles the C kernels on first use, and keeps the libraries on disk."""

from __future__ import annotations

import atexit
import ctypes
import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from ...support import machine
from ..device import BackendUnavailable

_FLAGS = (
    "-O3",
    "-std=gnu11",
    "-fPIC",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
)
_TARGETS = (("-march=native",), ("-mcpu=native",), ())
_ADVICE = (
    "the cpu backend needs a C compiler: install gcc or clang, or the package's 'compiler' extra "
    "(pip install ziglang)"
)


def _usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            status = folder.stat()
    except OSError:
        return False
    # Code is loaded from here, so it must be ours alone, on a disk that lets code run.
    private = status.st_uid == os.getuid() and not status.st_mode & 0o002
    return private and not os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0)


@cache
def _cache_folder(chosen: str | None) -> Path:
    import platformdirs

    for folder in (
        chosen or platformdirs.user_cache_dir("gpunewton"),
        Path(tempfile.gettempdir(), f"gpunewton-{os.getuid()}"),
    ):
        if _usable(Path(folder)):
            return Path(folder).resolve()
    temporary = tempfile.mkdtemp(prefix="gpunewton-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)


@cache
def _source_digest() -> bytes:
    files = sorted(machine.kernel_folder("cpu").glob("*.[ch]"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).digest()


class Compiler:
    """A C compiler and the instruction set that it builds for."""

    def __init__(self, command: Sequence[str], flags: Sequence[str], folder: Path) -> None:
        self.command, self._folder = [*command, *_FLAGS, *flags], folder
        self.name = Path(command[0]).name
        # The predefined macros name the compiler's version and every feature of the CPU.
        self._macros = self._call("-dM", "-E", "-x", "c", os.devnull)
        wide, middle = ("__AVX512F__" in self._macros), ("__AVX__" in self._macros)
        self.vector_bytes = 64 if wide else 32 if middle else 16
        self.registers = 32 if wide or "__aarch64__" in self._macros else 16
        self.permutes = "__AVX2__" in self._macros
        if wide:
            self.command.append("-mprefer-vector-width=512")
        if "__clang__" not in self._macros:
            # That pass spills the register tiles to carry overlapping pixels between iterations.
            self.command.append("-fno-predictive-commoning")
        self._loaded: dict[str, ctypes.CDLL] = {}

    def _call(self, *arguments: str) -> str:
        # Zig keeps a cache of its own, by default in a home folder that may be read-only.
        zig_cache = str(self._folder / "zig")
        environment = {"ZIG_GLOBAL_CACHE_DIR": zig_cache, "ZIG_LOCAL_CACHE_DIR": zig_cache}
        environment |= {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        try:
            done = subprocess.run(
                [*self.command, *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                env=environment,
            )
        except OSError as error:
            raise BackendUnavailable(f"{self.name} cannot be run: {error.strerror}") from None
        if done.returncode:
            raise BackendUnavailable(f"{self.name} failed: {done.stderr.strip()[-2000:]}")
        return done.stdout

    def build(self, files: Sequence[str], constants: Mapping[str, int]) -> ctypes.CDLL:
        """One library from these files of kernels/cpu, with the constants defined."""
        source = "".join(f"#define {name} {int(value)}\n" for name, value in constants.items())
        source += "".join(f'#include "{file}"\n' for file in files)
        if source not in self._loaded:
            recipe = "\0".join([source, *sorted(self._macros.splitlines()), *self.command])
            key = hashlib.sha256(recipe.encode() + _source_digest()).hexdigest()[:32]
            path = self._folder / f"{key}.so"
            if not _intact(path):
                self._compile(source, path)
            try:
                self._loaded[source] = ctypes.CDLL(str(path))
            except OSError as error:
                raise BackendUnavailable(f"a compiled kernel cannot be loaded: {error}") from None
        return self._loaded[source]

    def _compile(self, source: str, path: Path) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self._folder) as work:
            unit, library = Path(work, "kernels.c"), Path(work, "kernels.so")
            unit.write_text(source)
            include = f"-I{machine.kernel_folder('cpu')}"
            self._call("-shared", "-pthread", include, str(unit), "-o", str(library), "-lm")
            code = library.read_bytes()
            library.write_bytes(code + _seal(code))
            # A rename is atomic, so a process that starts meanwhile sees all of it or nothing.
            library.replace(path)


def _seal(code: bytes) -> bytes:
    """A checksum to append. Mach-O refuses trailing bytes, but signs its code itself."""
    return hashlib.sha256(code).digest() if code.startswith(b"\x7fELF") else b""


def _intact(path: Path) -> bool:
    """Loading a truncated library would crash the process instead of raising."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    if os.uname().sysname == "Darwin":
        return bool(content)
    return len(content) > 32 and content[-32:] == _seal(content[:-32])


def _commands(chosen: str | None) -> list[list[str]]:
    if chosen:
        return [shlex.split(chosen)]
    commands = [[path] for path in map(shutil.which, ("gcc", "cc", "clang")) if path]
    zig = importlib.util.find_spec("ziglang")
    if zig and zig.origin:
        commands.append([str(Path(zig.origin).with_name("zig")), "cc"])
    return commands


@cache
def _find(chosen: str | None, flags: str | None, folder: Path, _path: str | None) -> Compiler:
    failure = "none was found"
    for command in _commands(chosen):
        for target in [shlex.split(flags)] if flags else _TARGETS:
            try:
                compiler = Compiler(command, target, folder)
                compiler.build(["runner.c"], {"REAL_BYTES": 4, "LANES": compiler.vector_bytes // 4})
                return compiler
            except BackendUnavailable as error:
                failure = str(error)
    raise BackendUnavailable(f"{_ADVICE}; {failure}")


def find_compiler() -> Compiler:
    """The first that works of $CC, or else of gcc, cc, clang and the ziglang package."""
    if os.name != "posix":
        raise BackendUnavailable("the cpu backend needs POSIX threads; on Windows, use WSL")
    setting = os.environ.get
    folder = _cache_folder(setting("GPUNEWTON_CACHE"))
    return _find(setting("CC"), setting("GPUNEWTON_CFLAGS"), folder, setting("PATH"))
