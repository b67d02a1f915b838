"""Writing a file whole or not at all, and reading one."""

import contextlib
import errno
import json
import os
import secrets
import stat
from pathlib import Path
from typing import Any

from phjax.storage.encoding import encoded
from phjax.storage.fits import decoded
from phjax.storage.schema import (
    DEEPEST,
    FORMAT_VERSION,
    check_depth,
    migrated,
)

_OWNER_ALONE, _AS_THE_UMASK_ALLOWS = 0o600, 0o666
_ACCESS_LIST = "system.posix_acl_access"


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a law, a curve, a model, a fit, a layer, a distortion, scenarios or a table as JSON, exactly.

    The file is replaced whole or not at all. A fit holds its data, so its file does too. The law of a total
    is saved as its model and horizon, and is worked out again when it is loaded.

    >>> ph.save("claims.json", ph.Gamma(2.0, 0.5))
    >>> ph.load("claims.json")
    Gamma(shape=2, rate=0.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {path!r:.80}. The call is save(path, obj).")
    try:
        check_depth(obj)
        document = {"format": "phjax", "version": FORMAT_VERSION, "object": encoded(obj)}
        check_depth(document["object"])
        text = json.dumps(document, allow_nan=False) + "\n"
        decoded(json.loads(text)["object"])
    except ValueError as error:
        raise ValueError(f"obj was not saved, since it could not be loaded again: {error}") from error
    replace_file(path, text)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this or any earlier release.

    >>> ph.save("model.json", ph.CompoundRenewal(ph.exponential(2.0), ph.Lomax(3.0, 1.0)))
    >>> ph.load("model.json").claims
    Lomax(shape=3, scale=1)
    """
    content = Path(path).read_bytes()
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError(f"{path} is damaged: it is nested more than {DEEPEST} deep.") from None
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is no phjax file: it is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != "phjax":
        raise ValueError(f'{path} is no phjax file: it lacks "format": "phjax".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this phjax reads up to {FORMAT_VERSION}. "
            "Upgrade to a newer phjax."
        )
    try:
        check_depth(document.get("object"))
        return decoded(migrated(document.get("object"), version))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("a field is repeated")
    return fields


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
