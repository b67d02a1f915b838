"""Writing and reading a file."""

import json
import os
from pathlib import Path
from typing import Any

from phjax._core.files import replace_file
from phjax.storage.encoding import encoded
from phjax.storage.fits import decoded
from phjax.storage.schema import (
    DEEPEST,
    FORMAT_VERSION,
    check_depth,
    migrated,
)


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a law, a curve, a model or a fit as JSON, exactly. The file is replaced whole or not at all.

    A fit holds its data, so its file does too.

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
