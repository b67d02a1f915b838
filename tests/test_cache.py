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
def test_an_entry_for_another_program_is_not_run(tmp_path):
    succeeds(
        python(
            RUN.replace("law.sf(1.0)", "law.sf(1.0) + 0 * law.cdf(1.0)"), str(tmp_path), PHJAX_ENGINE="xla"
        )
    )
    (sf,), (cdf,) = (list(tmp_path.glob(f"phjax-*/jit_{name}-*-cache")) for name in ("sf", "cdf"))
    for suffix in ("", ".crc32"):
        sf.with_name(sf.name + suffix).write_bytes(cdf.with_name(cdf.name + suffix).read_bytes())
    assert hits(tmp_path) == 0


@pytest.mark.thorough
def test_a_folder_that_cannot_be_made_and_the_default_one(tmp_path):
    (tmp_path / "file").write_text("")
    assert hits(tmp_path / "file/cache") == 0
    hits(HOME=str(tmp_path), XDG_CACHE_HOME="")
    assert list(tmp_path.rglob("phjax-*/*-cache"))


def test_a_directory_must_be_a_path():
    with pytest.raises(TypeError, match="directory must be a path"):
        ph.enable_cache(True)
