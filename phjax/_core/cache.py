"""JAX's persistent cache of compiled code, in a private folder that is cleared of torn entries."""

import contextlib
import hashlib
import importlib
import os
import platform
import sys
import time
import warnings
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 500_000_000  # some hundreds of solvers
_NO_LIMIT = -1  # JAX's default size
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how an entry begins if JAX found that library, and did not use zlib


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
    if jax.config.values["jax_compilation_cache_max_size"] == _NO_LIMIT:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)


def _prepared(directory: str | os.PathLike[str] | None) -> Path | None:
    """The folder, or None if it cannot be made."""
    try:
        home = _users_cache() if directory is None else Path(directory).expanduser()
        folder = home.absolute() / f"phjax-{_machine()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    # Another process may be evicting entries, and a folder that cannot be written can still be read.
    with contextlib.suppress(OSError):
        _remove_torn_entries(folder)
    return folder


def _remove_torn_entries(folder: Path) -> None:
    """JAX never replaces an entry, and stores nothing more once one lacks its file of the last access."""
    marker, now = folder / "last-check", time.time()
    last_check = marker.stat().st_mtime if marker.exists() else 0
    for entry in folder.glob("*-cache"):
        has_access_time = entry.with_name(entry.name.removesuffix("cache") + "atime").exists()
        if not has_access_time or (entry.stat().st_mtime >= last_check and not _decompresses(entry)):
            entry.unlink()
    marker.touch()
    os.utime(marker, (now, now))


def _decompresses(entry: Path) -> bool:
    data, zstandard = entry.read_bytes(), "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        (importlib.import_module(zstandard) if data.startswith(_ZSTANDARD) else zlib).decompress(data)
    except Exception:  # each library has an error class of its own
        return False
    return True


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
