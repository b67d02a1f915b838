"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import stat
from pathlib import Path

_OWNER_ALONE, _AS_THE_UMASK_ALLOWS = 0o600, 0o666


def replace_file(path: str | os.PathLike[str], text: str) -> None:
    """Write a draft beside the file and rename it. The draft is never more readable than the file."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old.st_mode):
        kind = IsADirectoryError if stat.S_ISDIR(old.st_mode) else ValueError
        raise kind(f"Cannot save to {path}: it is no regular file, and is left as it is. Give a file name.")
    draft = target.with_name(f".phjax-{secrets.token_hex(6)}.tmp")
    mode = _AS_THE_UMASK_ALLOWS if old is None else old.st_mode & _OWNER_ALONE
    try:
        with open(
            draft, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)
        ) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _take_access(draft, old)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _take_access(draft: Path, old: os.stat_result) -> None:
    """The old file's owner, group and mode. Rights that were one group's do not pass to another."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    same_group = draft.stat().st_gid == old.st_gid
    draft.chmod(stat.S_IMODE(old.st_mode) & ~(0 if same_group else stat.S_IRWXG))
