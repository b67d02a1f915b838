"""Every code block and docstring example runs, the examples run, and the manual builds."""

import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import phjax as ph
from examples.side_by_side import compare
from tests.helpers import ROOT, close

NAMES = {"ph": ph, "jax": jax, "jnp": jax.numpy, "np": np}
MODULES = [module.name for module in pkgutil.walk_packages(ph.__path__, "phjax.")]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch, by_default):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "name", [name for name in MODULES if doctest.DocTestFinder().find(importlib.import_module(name))]
)
def test_docstring_examples(name):
    assert (
        doctest.testmod(
            importlib.import_module(name), globs=NAMES, optionflags=doctest.NORMALIZE_WHITESPACE
        ).failed
        == 0
    )


@pytest.mark.parametrize(
    "page",
    # The tutorial's bootstrap takes minutes.
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.as_users, pytest.mark.exhaustive] * (page.stem == "tutorial"),
        )
        for page in PAGES
    ],
)
@pytest.mark.thorough
def test_code_blocks(page):
    """A page's blocks share their names, and a `text` block right after one is what it prints."""
    names = dict(NAMES)
    for code, printed in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.DOTALL
    ):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, names)
        assert output.getvalue().split() == printed.split()


@pytest.mark.parametrize(
    "name",
    [
        "wang_2010",
        "bergel_2013",
        "feng_2009",
        "jang_2018",
        "programme",
        "book",
        pytest.param("interest_and_noise", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.thorough
def test_examples(name, capsys, monkeypatch):
    """The scripts compare themselves with a paper or a simulation, and name each figure that differs."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert len(output.splitlines()) > 5
    assert "UNEXPLAINED" not in output


def test_the_example_of_poisson_and_erlang_arrivals(capsys):
    """Poisson claims have a closed mean and variance, and the rest must be as the script concludes."""
    runpy.run_path(str(ROOT / "examples/poisson_or_erlang.py"), run_name="__main__")
    rows = [line.split()[1:] for line in capsys.readouterr().out.replace(",", "").splitlines()[3:7]]
    mean, std, heavy_traffic, var, normal_var = np.array(rows, float).T
    close([mean[0], std[0] ** 2], [-2.5e6 * np.expm1(-0.08), -2.5e9 * np.expm1(-0.16)], 1e-4)
    close(mean, mean[0], 3e-3)
    close(heavy_traffic, std[0] * np.sqrt((1 + 1 / np.array([1, 2, 3, 10])) / 2), 1e-4)
    assert np.all(np.diff(var) < 0)
    assert np.all(normal_var < var)


@pytest.mark.parametrize(
    ("computed", "printed", "corrected"),
    [(np.nan, 1, None), (np.nan, 1, 2), (1, np.nan, None), (3, 1, 2), (1.5, 1, None), (1, 1, 1)],
)
def test_the_examples_excuse_no_other_value(computed, printed, corrected, capsys):
    compare("", ["row"], ["column"], [[computed]], [[printed]], 0.1, {("row", "column"): corrected})
    assert "UNEXPLAINED" in capsys.readouterr().out


@pytest.mark.thorough
def test_the_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path / "site")]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "site/api/index.html").read_text()
    assert "optimal_barrier" in reference
    assert "<blockquote>" not in reference  # which is what Markdown makes of an unfenced example
