"""JAX's persistent cache of compiled code, with the checksums and the size limit that it lacks."""

import atexit
import contextlib
import hashlib
import os
import platform
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 500_000_000  # some hundreds of solvers; checking so much takes under a second
_CHECKSUM = ".crc32"
_folders: list[Path] = []


def enable_cache(directory: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code between runs, in `directory` or else in the user's cache folder.

    Call it before the first computation. It covers your own `jax.jit` too. A cache that is damaged,
    stale or cannot be written only costs time. It holds machine code, so let no one else write to it.

    >>> ph.enable_cache()  # doctest: +SKIP
    """
    if directory is not None and not isinstance(directory, str | os.PathLike):
        raise TypeError(f"directory must be a path or None, got {directory!r:.80}.")
    # JAX compiles afresh where it cannot read or write an entry, and would warn each time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    folder = _prepared(directory)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder is None:
        return
    if not _folders:
        jax.monitoring.register_event_duration_secs_listener(_after_an_event)
        atexit.register(_sign_new_entries)
    _folders.append(folder)


def _prepared(directory: str | os.PathLike[str] | None) -> Path | None:
    """A folder of our own that holds sound entries alone, or None if there can be none."""
    try:
        home = _users_cache() if directory is None else Path(directory).expanduser()
        folder = home.absolute() / f"phjax-{_machine()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        room = _MOST_BYTES
        for entry in sorted(_entries(folder), key=lambda entry: -entry.stat().st_mtime):
            room -= entry.stat().st_size
            if room < 0 or not _is_sound(entry):
                entry.unlink(missing_ok=True)
                _checksum_file(entry).unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _users_cache() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches"
    return Path(
        os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME") or Path.home() / ".cache"
    )


def _machine() -> str:
    """Machines that share a home folder may differ in the instructions that they can run."""
    features = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.blake2b(features.encode(), digest_size=4).hexdigest()


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix != _CHECKSUM and path.is_file()]


def _checksum_file(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM)


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.name.encode() + entry.read_bytes())


def _is_sound(entry: Path) -> bool:
    try:
        return _checksum_file(entry).read_bytes() == _checksum(entry)
    except OSError:
        return False


def _after_an_event(event: str, *_: Any, **__: Any) -> None:
    # Signing at once keeps the entries of a notebook, which seldom exits in good order.
    if "backend_compile" in event:
        _sign_new_entries()


def _sign_new_entries() -> None:
    with contextlib.suppress(OSError):
        names = set(os.listdir(_folders[-1]))
        unsigned = (name for name in names if not name.endswith(_CHECKSUM) and name + _CHECKSUM not in names)
        for entry in filter(Path.is_file, map(_folders[-1].joinpath, unsigned)):
            _checksum_file(entry).write_bytes(_checksum(entry))
