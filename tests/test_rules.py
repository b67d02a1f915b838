"""The rules that every public function follows. The tests walk the public names, so none can skip them."""

import ast
import collections
import graphlib
import inspect

import jax
import numpy as np
import pandas as pd
import pytest

import phjax as ph
from phjax._core.arguments import Domain
from tests import catalogue
from tests.catalogue import BUILDERS, COMPOSED, FUNCTIONS, HOST_SIDE, LAWS, ROUGH_LAWS, SIMULATIONS
from tests.contract import is_numeric
from tests.helpers import MODEL, ROOT, close, compilations, python, succeeds
from tests.signatures import RESULT_PATHS, public_objects

every_function = pytest.mark.parametrize("name", FUNCTIONS)
VIEWS = [
    name
    for name in FUNCTIONS
    if "." in name and not name.startswith("linalg") and name not in BUILDERS | COMPOSED
]
RESULTS = [path.rpartition(".")[2] for path in RESULT_PATHS]
# Each layer may import only those before it.
LAYERS = [
    {"_core"}, {"_numerics"}, {"linalg", "inversion"}, {"laws"}, {"models"}, {"_losses", "_surplus"},
    {"renewal", "aggregate", "ruin", "dividends", "shot_noise"}, {"pricing"}, {"reinsurance", "summaries"},
    {"fitting"}, {"plot", "storage", "sweeping"},
]  # fmt: skip
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "phjax").rglob("*.py")}


def numeric_arguments(name):
    return [key for key, value in catalogue.arguments_of(name).items() if is_numeric(value)]


def test_every_public_name_is_accounted_for_and_documented():
    objects = dict(public_objects())
    classes = {
        name for name, value in objects.items() if inspect.isclass(value) and not issubclass(value, Warning)
    }
    assert classes == {
        *LAWS,
        *ROUGH_LAWS,
        "Outline",
        "CompoundMarkov",
        "CompoundPoisson",
        "CompoundRenewal",
        "Curve",
        "Portfolio",
        "DiscretePhaseType",
        "Scenarios",
        "Table",
        "reinsurance.Layer",
        *RESULTS,
    }
    assert set(objects) >= HOST_SIDE
    for name, value in objects.items():
        assert not name.rpartition(".")[2].startswith("_")
        assert ">>>" in value.__doc__ or name.endswith("Warning") or name in RESULTS, name


@pytest.mark.parametrize("name", VIEWS)
def test_views_go_through_the_boundary_with_a_rule_for_each_argument(name):
    function = FUNCTIONS[name]
    assert set(function.rules) == set(inspect.signature(function).parameters)


@every_function
def test_bad_concrete_arguments_are_named(name):
    arguments = catalogue.arguments_of(name)
    for key in numeric_arguments(name):
        with pytest.raises(ValueError, match=rf"^{key} must be .*nan"):
            catalogue.call(name, arguments | {key: np.nan * arguments[key]})
        with pytest.raises(TypeError, match=rf"^{key} must be numeric"):
            catalogue.call(name, arguments | {key: "1.5"})


@pytest.mark.parametrize("name", [*VIEWS, *sorted(COMPOSED)])
def test_float32_is_refused_with_the_remedy(name):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"phjax\.enable_x64\(\)"):
        catalogue.call(name, catalogue.arguments_of(name))


@pytest.mark.parametrize("name", VIEWS)
def test_arguments_broadcast(name):
    """Along axes of two equal values each, which every result must repeat."""
    arguments = catalogue.arguments_of(name)
    axes = [
        key for key, rule in FUNCTIONS[name].rules.items() if isinstance(rule, Domain) and key in arguments
    ]
    spread = {key: np.full((2,) + (1,) * i, arguments[key]) for i, key in enumerate(axes)}
    if name in SIMULATIONS:
        for leaf in jax.tree.leaves(jax.eval_shape(lambda: catalogue.call(name, arguments | spread))):
            assert leaf.shape == arguments.get("shape", ()) + (2,) * len(axes)
        return
    grid, single = (jax.tree.leaves(catalogue.call(name, arguments | own)) for own in (spread, {}))
    for leaf, value in zip(grid, single, strict=True):
        assert leaf.shape == (2,) * len(axes) + value.shape
        close(leaf, np.broadcast_to(value, leaf.shape), 1e-7)


@pytest.mark.parametrize("name", sorted(COMPOSED - {"aggregate.scenarios"} - SIMULATIONS))
def test_composed_functions_broadcast(name):
    arguments = catalogue.arguments_of(name)
    for key in arguments.keys() & {"p", "t", "assets"}:
        values = arguments[key] * np.array([0.9, 1.0])
        grid, *singles = (
            jax.tree.leaves(catalogue.call(name, arguments | {key: x})) for x in (values, *values)
        )
        for leaf, *own in zip(grid, *singles, strict=True):
            close(leaf, own, 1e-7)


def test_a_grid_holds_the_values_of_its_points():
    u, premium, delta = (
        np.array([[0.0, 1, 2], [3, 4, 5]])[:, None],
        np.array([1.2, 1.5, 2])[:, None],
        np.array([0.1, 0.2])[:, None, None],
    )
    one_by_one = np.vectorize(lambda u, c, d: ph.ruin.time_transform(MODEL, u, d, premium=c))(
        u, premium, delta
    )
    close(ph.ruin.time_transform(MODEL, u, delta, premium=premium), one_by_one)
    assert ph.ruin.probability(MODEL, [], premium=premium).shape == (3, 0)
    assert ph.aggregate.laplace(MODEL, [], t=1).shape == MODEL.wait.logpdf([]).shape == (0,)


@pytest.mark.usefixtures("compiled")
def test_new_values_and_containers_of_one_shape_share_compiled_code():
    ph.ruin.probability(ph.CompoundRenewal(MODEL.wait, MODEL.claims), np.array([1.0, 2.0]), premium=1.5)
    other = ph.CompoundRenewal(ph.erlang(2, 3), ph.hyperexponential([0.5, 0.5], [1, 2]))
    with compilations() as names:
        results = [
            ph.ruin.probability(other, u, premium=2)
            for u in ([1, 2], (1.0, 2.0), np.float32([1, 2]), pd.Series([1, 2], index=[7, 3]))
        ]
        assert names == []
        ph.ruin.probability(other, [1.0] * 11, premium=2)
        assert names == ["probability"]
    close(results, np.broadcast_to(results[0], (4, 2)), 0)


def test_a_bad_traced_element_spoils_itself_alone():
    def chances(premium, u):
        return ph.ruin.probability(MODEL, u, premium=premium)

    u = np.array([1.0, -1.0])
    assert np.isnan(jax.jit(chances)(1.5, u)).tolist() == [False, True]
    assert np.isnan(jax.jit(jax.grad(chances, (0, 1)))(1.5, -1.0)).all()
    slope = jax.jit(jax.grad(lambda c, u: chances(c, u)[0]))
    close(slope(1.5, u), slope(1.5, abs(u)))
    means = jax.jit(
        jax.vmap(
            lambda rate, d: ph.aggregate.mean(
                ph.CompoundRenewal(ph.exponential(rate), MODEL.claims), t=np.inf, delta=d
            )
        )
    )
    assert np.isnan(means(np.array([1.0, -1, 1]), np.array([0.1, 0.1, 0]))).tolist() == [False, True, True]


def test_importing_changes_no_setting_and_early_laws_are_refused():
    succeeds(
        python("""
        import sys, jax
        before = dict(jax.config.values)
        import phjax as ph
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert "matplotlib" not in sys.modules
        early = ph.CompoundRenewal(ph.exponential(0.1), ph.exponential(1.0))
        ph.enable_x64()
        try:
            ph.aggregate.mean(early, t=1.0)
        except ValueError as error:
            sys.exit("build it again" not in str(error))
        sys.exit("no error")
        """)
    )


@pytest.mark.thorough
def test_two_large_batches_in_one_jit_finish():
    """Two batched LAPACK calls at once can deadlock a single CPU device."""
    succeeds(
        python(
            """
        import jax, numpy as np, phjax as ph
        ph.enable_x64()

        def chance(rate, premium):
            model = ph.CompoundRenewal(ph.erlang(4, rate), ph.erlang(4, 4.0))
            return ph.ruin.probability(model, 1.0, premium=premium)

        chances = jax.vmap(chance, (0, None))
        both = jax.jit(lambda a, b: (chances(a, 1.5), chances(b, 2.0)))
        rates = np.linspace(3, 4, 50_000)
        assert jax.device_count() == 1
        assert all(np.all(np.diff(result) > 0) for result in both(rates, rates + 1))
        """,
            XLA_FLAGS="",
        )
    )


def test_imports_point_downward():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path, tree in SOURCES.items():
        home = path.relative_to(ROOT / "phjax").parts[0].removesuffix(".py")
        for node in ast.walk(tree) if home != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("phjax"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert target == home or rank[target] < rank[home], f"{path} imports {target}"


def test_no_modules_import_each_other():
    """A view's package imports its own modules, which is no cycle, so packages are left out."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): tree for path, tree in SOURCES.items()}

    def imported(tree):
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
        return (names | {node.module for node in imports}) & set(modules)

    order = graphlib.TopologicalSorter(
        {name: imported(tree) for name, tree in modules.items()}
    ).static_order()
    assert len(list(order)) == len(modules)


def test_no_two_classes_have_one_name():
    classes = [node for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_laws_reach_into_a_law():
    """What every `Immutable` has is open to all; the rest goes through `Formulas`."""
    kinds = [ph.Law, *(type(law) for law in (LAWS | ROUGH_LAWS).values())]
    private = {name for kind in kinds for name in dir(kind) if name[0] == "_"} - set(dir(ph.CompoundRenewal))
    for path in set(SOURCES) - set((ROOT / "phjax/laws").rglob("*.py")):
        for node in ast.walk(SOURCES[path]):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert node.attr not in private, f"{path} uses {node.attr}"
