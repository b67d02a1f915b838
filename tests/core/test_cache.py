"""Compiled code is kept between runs, and a bad cache costs nothing but time."""

import numpy as np
import pytest

import phjax as ph
from tests.helpers import close, python, succeeds

RUN = """
import os, sys, warnings
import jax, phjax as ph
warnings.simplefilter("error")
ph.enable_x64()
law = ph.Gamma(2.0, 1.0)
law.mean()  # JAX decides at its first compilation whether it has a cache
ph.enable_cache(*sys.argv[1:])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
print(float(law.sf(1.0)), sum("cache_hits" in event for event in events), flush=True)
os._exit(0)  # as a notebook ends
"""


def hits(*directory, **environment):
    value, count = succeeds(python(RUN, *map(str, directory), PHJAX_ENGINE="xla", **environment)).split()
    close(float(value), 2 / np.e)
    return int(count)


@pytest.mark.thorough
def test_code_is_kept_and_damage_is_mended(tmp_path):
    (tmp_path / "notes.txt").write_text("the user's own")
    assert hits(tmp_path) == 0
    assert hits(tmp_path) > 0
    (folder,) = tmp_path.glob("phjax-*")
    assert folder.stat().st_mode & 0o077 == 0
    for entry in folder.glob("*-cache"):
        damaged = bytearray(entry.read_bytes())
        damaged[len(damaged) // 2] ^= 1
        entry.write_bytes(damaged)
    assert hits(tmp_path) == 0
    assert hits(tmp_path) > 0
    assert (tmp_path / "notes.txt").read_text() == "the user's own"


@pytest.mark.thorough
def test_entries_that_cannot_be_read_or_written(tmp_path):
    """A folder in an entry's place stops both, even for root, to whom permissions mean nothing."""
    hits(tmp_path)
    for entry in tmp_path.glob("phjax-*/*-cache"):
        entry.unlink()
        entry.mkdir()
    assert hits(tmp_path) == 0


@pytest.mark.thorough
def test_what_a_crash_leaves_is_replaced(tmp_path):
    """An entry that is cut short, or one without the file in which JAX notes its last use."""
    hits(tmp_path)
    for entry in tmp_path.glob("phjax-*/*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert hits(tmp_path) == 0
    for access_time in tmp_path.glob("phjax-*/*-atime"):
        access_time.unlink()
    assert hits(tmp_path) == 0
    assert hits(tmp_path) > 0


@pytest.mark.thorough
def test_the_users_own_size_limit_holds_and_new_code_is_still_kept(tmp_path):
    hits(tmp_path)
    (size,) = (entry.stat().st_size for entry in tmp_path.glob("phjax-*/jit_sf-*-cache"))
    limit = {"JAX_COMPILATION_CACHE_MAX_SIZE": str(size * 3 // 2), "PHJAX_ENGINE": "xla"}
    other = RUN.replace("law.sf(1.0)", "law.sf([1.0, 2.0]).tolist()[0]")
    assert [int(succeeds(python(other, str(tmp_path), **limit)).split()[1]) > 0 for _ in range(2)] == [
        False,
        True,
    ]
    assert len(list(tmp_path.glob("phjax-*/jit_sf-*-cache"))) == 1


@pytest.mark.thorough
def test_a_folder_that_cannot_be_made_and_the_default_one(tmp_path):
    (tmp_path / "file").write_text("")
    assert hits(tmp_path / "file/cache") == 0
    hits(HOME=str(tmp_path), XDG_CACHE_HOME="")
    assert list(tmp_path.rglob("phjax-*/*-cache"))


def test_a_directory_must_be_a_path():
    with pytest.raises(TypeError, match="directory must be a path"):
        ph.enable_cache(True)
