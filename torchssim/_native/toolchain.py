"""Builds C source with the machine's compiler, and keeps the libraries on disk by their content."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .codegen import Code, translation_units
from .ir import Unsupported

_COMMON = [
    "-std=gnu11",
    "-O2",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fno-strict-aliasing",
    "-w",
]
_NATIVE = ["-march=native", "-fopenmp-simd"]
# The first set that the compiler takes is used. Sinking a call into a branch would keep its loop from vectorising.
_FLAG_SETS: tuple[list[str], ...] = (
    [*_NATIVE, "-mprefer-vector-width=512", "-fno-tree-sink", "-DUSE_LIBMVEC"],
    _NATIVE,
    [],
)
_FUNCTIONS_PER_PROCESS = 24


def load(code: Code) -> ctypes.CDLL:
    """The library of this source: from the cache, or newly built."""
    content = "\0".join([_processor(), repr((_COMMON, _FLAG_SETS)), *translation_units(code, 1)])
    path = _cache_folder() / f"{hashlib.sha256(content.encode()).hexdigest()[:32]}.so"
    with contextlib.suppress(OSError):  # it is missing or damaged
        if _is_whole(path):
            return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory(prefix="torchssim-") as folder:
        built = _build(code, Path(folder)).rename(Path(folder) / path.name)
        with contextlib.suppress(OSError):  # without a cache, the next process builds it again
            _store(built, path)
            return ctypes.CDLL(str(path))
        try:
            return ctypes.CDLL(str(built))
        except OSError as error:
            raise Unsupported(f"the compiled library does not load: {error}") from error


def _cache_folder() -> Path:
    """Beside Inductor's cache if the user has moved that, so that one setting moves or empties both."""
    if folder := os.environ.get("TORCHINDUCTOR_CACHE_DIR"):
        return Path(folder) / "torchssim"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "torchssim"


def _store(built: Path, path: Path) -> None:
    """The file ends with its own digest, since loading a truncated library would crash the process."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    library = built.read_bytes()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder) / path.name
        partial.write_bytes(library + hashlib.sha256(library).digest())
        partial.replace(path)


def _is_whole(path: Path) -> bool:
    content = path.read_bytes()
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


@functools.cache
def _processor() -> str:
    """What a library built for this machine relies on. Machines may share a home folder."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return f"{platform.system()} {platform.machine()} {platform.libc_ver()} {features}"


def _compiler() -> list[str]:
    candidates = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    for command in candidates:
        if os.name == "posix" and shutil.which(command[0]):
            return command
    raise Unsupported("no C compiler was found")


def _build(code: Code, folder: Path) -> Path:
    compiler = _compiler()
    count = min(os.cpu_count() or 1, 1 + len(code.functions) // _FUNCTIONS_PER_PROCESS)
    for number, source in enumerate(translation_units(code, count)):
        (folder / f"{number}.c").write_text(source)
    link = [*compiler, "-shared", "-o", "loop.so", *(f"{number}.o" for number in range(count)), "-lm"]
    for flags in _FLAG_SETS:
        commands = [[*compiler, *_COMMON, *flags, "-c", f"{number}.c"] for number in range(count)]
        complaint = _run(commands, folder) or _run([link], folder)
        if not complaint:
            return folder / "loop.so"
    raise Unsupported(f"the C compiler failed: {complaint}")


def _run(commands: list[list[str]], folder: Path) -> str:
    """Run them side by side. The result is the first line of the first complaint, or empty."""
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, errors="replace")
            )
            for command in commands
        ]
        messages = [process.communicate()[1] for process in processes]
    for process, message in zip(processes, messages, strict=True):
        if process.returncode:
            return message.strip().partition("\n")[0] or f"exit status {process.returncode}"
    return ""
