"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import stat
from pathlib import Path

_OWNER_ALONE, _AS_THE_UMASK_ALLOWS = 0o600, 0o666
_ACCESS_LIST = "system.posix_acl_access"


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
            _take_access(draft, target, old)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _take_access(draft: Path, target: Path, old: os.stat_result) -> None:
    """Give the draft the old file's owner, group, mode and access control list.

    Under such a list the mode's group bits are a mask, and not the group's rights. They are dropped unless
    both the group and the list carry over, so that nobody gains a right.
    """
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    is_same = draft.stat().st_gid == old.st_gid and _copied_access_list(draft, target)
    draft.chmod(stat.S_IMODE(old.st_mode) & ~(0 if is_same else stat.S_IRWXG))


def _copied_access_list(draft: Path, target: Path) -> bool:
    """The draft may have inherited a list from its folder, which the old file did not have."""
    if not hasattr(os, "listxattr"):
        return True
    try:
        if _ACCESS_LIST in os.listxattr(target):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
        elif _ACCESS_LIST in os.listxattr(draft):
            os.removexattr(draft, _ACCESS_LIST)
    except OSError as error:
        return error.errno == errno.ENOTSUP
    return True
