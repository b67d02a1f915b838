"""A call that a release accepted is still accepted, and means the same."""

import json

import pytest

import phjax as ph
from tests import signatures
from tests.helpers import ROOT

RELEASES = {"8295028": "version_1", "93d9d10": "version_5"}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def still_accepts(old, new):
    old_names, positional = {p[0] for p in old}, [p for p in old if p[1] in BY_POSITION]
    keeps_each = all(p in new or (len(p) == 2 and p in [q[:2] for q in new]) for p in old)
    keeps_order = [p[0] for p in new[: len(positional)]] == [p[0] for p in positional]
    return keeps_each and keeps_order and all(len(p) == 3 for p in new if p[0] not in old_names)


@pytest.mark.parametrize("commit", RELEASES)
def test_released_names_and_signatures(commit):
    released = json.loads((ROOT / "tests/data" / RELEASES[commit] / "signatures.json").read_text())
    now = signatures.record()
    assert not released.keys() - now.keys()
    assert [
        name for name, old in released.items() if old is not None and not still_accepts(old, now[name])
    ] == []


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        (lambda x, y=1, new=0, *, z, other=2: 0, True),
        (lambda x, y=2, *, z: 0, False),
        (lambda x, new=0, y=1, *, z: 0, False),
        (lambda x, *, y=1, z: 0, False),
        (lambda x, y=1, *, z, new: 0, False),
        (lambda renamed, y=1, *, z: 0, False),
    ],
)
def test_what_counts_as_a_break(changed, is_compatible):
    old = signatures.parameters_of(lambda x, y=1, *, z: 0)
    assert still_accepts(old, signatures.parameters_of(changed)) == is_compatible


@pytest.mark.parametrize("path", signatures.RESULT_PATHS)
def test_results_are_exported_and_keep_their_paths(path):
    assert getattr(ph, path.rpartition(".")[2]) is signatures.at_path(path)
