import json
import os
import stat
import struct

import jax
import numpy as np
import pytest

import phjax as ph
from phjax.laws.operations.residual import Equilibrium
from tests.catalogue import COUNT, LAWS, ROUGH_LAWS
from tests.helpers import MODEL, ROOT, STARTS, close, column

VERSION_1 = ROOT / "tests/data/version_1"
VERSION_4 = ROOT / "tests/data/version_4/portfolio.json"
VERSION_5 = ROOT / "tests/data/version_5"
IRREGULAR = ph.CompoundRenewal(ph.Gamma(1 / 3, 1e-9), ph.Lomax(2.1, 1e9))


def nest(threshold):
    law = ph.splice(ph.Uniform(0.0, 2.0), ph.truncate(ph.Pareto(2.0, 1.0)), threshold, 0.1)
    return ph.mixture([0.5, 0.5], [ph.scale(ph.layer(law, 0.5), 2.0), ph.shift(ph.Empirical([1.0]), 0.1)])


def treaties(retention):
    gross = ph.CompoundRenewal(ph.exponential(2.0), ph.Lomax(3.0, 1.0))
    return ph.Portfolio(
        {
            '=1+1 "$x$"\n': ph.reinsurance.ceded(gross, retention=retention, limit=4.0, share=0.5),
            "007": ph.reinsurance.retained(gross.stationary(), retention=retention),
            "Sjø": gross,
        }
    )


def arrivals(x):
    seasons, laws = ph.Curve([0.0, 0.25], [x, 0.0], period=1.0), [ph.Gamma(x, 1.0), ph.exponential(x)]
    marks = np.array([[[1.0, 0], [0, 0]], [[0, 0], [0.5, 2.5]]])
    lines = {
        "poisson": ph.CompoundPoisson(x, laws[0]),
        "seasons": ph.CompoundPoisson(seasons, laws[0], mixing=x / 10),
        "marks": ph.CompoundMarkov([[-2.0, 1.0], [1.0, -4.0]], marks, laws),
        "one law": ph.CompoundMarkov([[-2.0, 1.0], [1.0, -4.0]], marks.sum(0), laws[0], [1.0, 0.0]),
    }
    return lines | {"curve": ph.Curve([0.0, x], [-0.01, 0.03]), "mixed portfolio": ph.Portfolio(lines)}


def programme(x):
    gross, layer = (
        ph.CompoundPoisson(x, ph.Burr(x, 2.0)),
        ph.reinsurance.Layer(retention=x, limit=2.0, share=0.5),
    )
    return {
        "layer": ph.reinsurance.Layer(
            retention=x, limit=2.0, aggregate_deductible=1.0, reinstatement_rates=[0, 1]
        ),
        "no reinstatement": ph.reinsurance.Layer(retention=x, limit=2.0, reinstatement_rates=[]),
        "distortion": ph.pricing.dual(x),
        "tower": ph.reinsurance.retained(gross, [layer, ph.reinsurance.Layer(retention=5.0)]),
        "shared mixing": ph.Portfolio({"a": gross, "b": gross}, mixing=x / 10),
        "single loss": ph.Portfolio({"a": gross, "b": ph.MBBEFD(0.5, x)}),
        "total": ph.layer(
            ph.aggregate.law(ph.CompoundPoisson(x, ph.exponential(1.0)), t=2.0, delta=0.1), 1.0
        ),
        "compound": ph.compound(ph.Empirical([0, 2]), ph.Gamma(x, 1.0)),
        "pool": ph.layer(ph.pool(ph.Beta([1.0, 2.0], 2.0)), x / 10),
        "scenarios": ph.Scenarios({"<a>": np.multiply.outer(x, [1, 2]), "007": [0.5, 0.0]}, [1.0, 3.0]),
        "table": ph.Table({"z": np.multiply.outer(x, [1, np.inf]), "a": [np.nan, 0.1]}, ["=1+1", "Sjø"]),
    }


OBJECTS = {name: law for name, law in LAWS.items() if name != "Law"} | {
    **ROUGH_LAWS,
    "nest": nest(1.5),
    "batch of nests": jax.vmap(nest)(np.array([1.5, 1.7])),
    "portfolio": treaties(1.5),
    "batch of portfolios": jax.vmap(
        lambda x: ph.Portfolio(
            {
                "net": ph.reinsurance.retained(
                    ph.CompoundRenewal(ph.exponential(x), ph.Gamma(x, x)), retention=x
                )
            }
        )
    )(np.array([1.5, 2.0])),
    **arrivals(1.5),
    **{f"batch of {name}": one for name, one in jax.vmap(arrivals)(np.array([1.5, 2.0])).items()},
    "discrete": COUNT,
    "batch": jax.vmap(lambda rate: ph.CompoundRenewal(ph.erlang(2, rate), LAWS["Gamma"]))(
        np.array([1.0, 2.0])
    ),
    "residual": IRREGULAR.aged(0.1).first_wait,
    "equilibrium": IRREGULAR.stationary().first_wait,
    **{
        f"{name} batch of {type(model.wait).__name__}": jax.vmap(start)(
            jax.tree.map(lambda x: np.stack([x, x]), model)
        )
        for model in (MODEL, IRREGULAR)
        for name, start in STARTS.items()
    },
    "ages": jax.vmap(jax.vmap(MODEL.aged))(np.array([[0.1, 0.2, 0.3], [1, 2, 3]])),
    "residuals": jax.vmap(lambda age: IRREGULAR.aged(age).first_wait)(np.array([0.1, 0.2])),
    **{name: start(MODEL) for name, start in STARTS.items()},
}


def same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.array_equal(a, b, equal_nan=True)


@pytest.mark.parametrize("name", OBJECTS)
def test_round_trips_are_exact(name, tmp_path):
    ph.save(tmp_path / "x.json", OBJECTS[name])
    same(ph.load(str(tmp_path / "x.json")), OBJECTS[name])


@pytest.mark.parametrize("x", [1.5, np.array([1.5, 2.0])], ids=["one", "batch"])
def test_programmes_and_books_round_trip(x, tmp_path):
    for saved in programme(x).values():
        ph.save(tmp_path / "x.json", saved)
        json.loads((tmp_path / "x.json").read_text(), parse_constant=pytest.fail)
        same(ph.load(tmp_path / "x.json"), saved)


def test_version_6_programmes_open_whole():
    for name, expected in programme(1.5).items():
        same(ph.load(ROOT / f"tests/data/version_6/{name.replace(' ', '_')}.json"), expected)


def test_fits_round_trip_as_strict_json(tmp_path):
    dates, losses = column("danish_fire.csv", "date", str)[:200], column("danish_fire.csv", "loss")[:200]
    found = ph.fit_claims(
        dates, losses, wait_order=1, claim_order=[1, 2], structure="hypererlang", censored=losses > 20
    )
    ph.save(tmp_path / "fit.json", found)
    same(ph.load(tmp_path / "fit.json"), found)
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


def test_version_1_files_open_whole():
    model, found = ph.load(VERSION_1 / "model.json"), ph.load(VERSION_1 / "fit.json")
    same(model, ph.CompoundRenewal(ph.erlang(2, 3.0), ph.LogNormal(0.1, 1.5)).aged(0.25))
    assert found.claims.observations.upper.tolist() == [1, 2, 4, np.inf]
    close(found.model.claims.mean(), 16 / 3, 1e-6)
    close(found.claims.loglik, -3 * np.log(16 / 3) - 3)
    assert found.converged
    assert (found.step, found.period, found.yearly, found.wait.counts) == (None,) * 4
    assert "claims a year" in str(found)


def test_version_2_files_open_whole(tmp_path):
    found = ph.load(ROOT / "tests/data/version_2/fit.json")
    assert (found.step, found.period) == ("year", ("2001-01-01", "2003-12-31"))
    assert found.yearly.claims.tolist() == found.wait.counts.claims.tolist() == [3, 5, 4]
    close(found.model.wait.mean(), 1 / 4)
    ph.save(tmp_path / "fit.json", found)
    same(ph.load(tmp_path / "fit.json"), found)


def test_version_3_files_open_whole():
    model, found = (ph.load(ROOT / f"tests/data/version_3/{name}.json") for name in ("model", "fit"))
    laws = [nest(1.5), ph.GeneralizedPareto(0.25, 2.0, 1.0), ph.MatrixPareto([1.0], [[-3.0]], 2.0)]
    same(model, ph.CompoundRenewal(ph.exponential(2.0), ph.mixture([0.5, 0.25, 0.25], laws)))
    assert (found.tail, found.minimum, found.threshold, found.observations.total) == ("spliced", 1, 1.5, 40)
    close(found.law.sf(1.5), found.observations.weights[found.observations.lower > 1.5].sum() / 40)


def test_version_5_files_open_whole():
    same(ph.load(VERSION_5 / "portfolio.json"), arrivals(1.5)["mixed portfolio"])
    markov, counts = (ph.load(VERSION_5 / f"{name}.json") for name in ("markov", "counts"))
    assert markov.wait is counts.wait is None
    assert markov.arrivals.observations.claims.tolist() == [3, 19, 4, 0]
    assert (markov.model.D0.shape, counts.arrivals.family) == ((2, 2), "negative_binomial")
    close(counts.model.rate, 3 * counts.arrivals.rate)


def test_version_5_laws_and_treaties_open_whole():
    later = {"Law", "Burr", "Beta", "MBBEFD"}
    laws = [*(law for name, law in (LAWS | ROUGH_LAWS).items() if name not in later), nest(1.5)]
    same(ph.load(VERSION_5 / "laws.json"), ph.mixture(np.full(len(laws), 1 / len(laws)), laws))
    same(ph.load(VERSION_5 / "treaties.json"), treaties(1.5))


@pytest.mark.parametrize(
    ("tail", "loglik", "above_20"),
    [
        ("pareto", -236.6655904500863, 0.021672902709998297),
        ("spliced", -233.49530226592822, 0.030362745173920885),
        ("family", -270.6399473235054, 0.0069698598624288195),
    ],
)
def test_version_5_fits_say_what_they_said_when_saved(tail, loglik, above_20):
    found = ph.load(VERSION_5 / f"{tail}.json")
    assert (found.tail, found.observations.total) == (tail, 120)
    close([found.loglik, found.law.sf(20.0)], [loglik, above_20])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("portfolio", "[0.0, 0.25]", "[0.25, 0.0]", "rising"),
        ("portfolio", "[1.5, 0.0]", "[1.5, -1.0]", "cannot be negative"),
        ("portfolio", '"mixing": 0.15', '"mixing": [0.15, -1]', r"mixing\[1\]"),
        ("portfolio", '"rate": 1.5', '"rate": null', "rate must be numeric"),
        ("portfolio", "[0.5, 2.5]", "[0.5, 2.6]", "sum to zero"),
        ("markov", "[3.0, 19.0, 4.0, 0.0]", "[3.0, 19.5, 4.0, 0.0]", "impossible row"),
        ("counts", '"negative_binomial"', '"binomial"', "family must be"),
    ],
)
def test_damaged_arrivals(name, old, new, message, tmp_path):
    text = (VERSION_5 / f"{name}.json").read_text()
    assert old in text
    (tmp_path / "x.json").write_text(text.replace(old, new, 1))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        ph.load(tmp_path / "x.json")


def test_version_4_files_open_whole():
    same(ph.load(VERSION_4), treaties(1.5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"007"', "7", "distinct texts"),
        ('"007"', '"Sj\\u00f8"', "distinct texts"),
        ('"007", ', "", "one length"),
        ('"share": 0.5', '"share": 50', "share must be"),
        ('"retention": 1.5', '"retention": null', "numbers alone"),
    ],
)
def test_damaged_portfolios(old, new, message, tmp_path):
    (tmp_path / "x.json").write_text(VERSION_4.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        ph.load(tmp_path / "x.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_marks_and_windows_line_ends(encoding, tmp_path):
    text = json.dumps(json.loads((VERSION_1 / "model.json").read_text()), indent=2).replace("\n", "\r\n")
    (tmp_path / "x.json").write_bytes(text.encode(encoding))
    same(ph.load(tmp_path / "x.json"), ph.load(VERSION_1 / "model.json"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 8', "format version 8.*Upgrade"),
        ('"version": 1', '"version": "1"', "damaged"),
        ('"phjax"', '"other"', "no phjax file"),
        ("}}", "", "not valid JSON"),
        ('"LogNormal"', '"os.system"', "damaged: expected a law"),
        ('"sigma": 1.5', '"sigma": -1.5', "damaged: sigma must be positive"),
        ('"sigma": 1.5', '"sigma": "1,5"', "numbers alone"),
        ('"sigma": 1.5', '"sigma": true', "numbers alone"),
        ('"sigma": 1.5', '"sigma": NaN', "NaN"),
        ('"sigma": 1.5', '"sigma": 1.5, "sigma": 2', "repeated"),
        ('"sigma"', '"sd"', "missing or unknown field: sd, sigma"),
        ("[-3.0, 3.0]", "[-3.0, 4.0]", "no sub-generator"),
        ("[-3.0, 3.0]", "[-3.0]", "equal length"),
        ('"aged"', '"ordinary"', "do not agree"),
    ],
)
def test_damaged_foreign_and_newer_files(old, new, message, tmp_path):
    text = (VERSION_1 / "model.json").read_text()
    assert old in text
    (tmp_path / "x.json").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ph.load(tmp_path / "x.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "x.json"
    ph.save(path, MODEL)
    with pytest.raises(TypeError, match="law of your own"):
        ph.save(path, ph.CompoundRenewal(MODEL.wait, LAWS["Law"]))
    with pytest.raises(ValueError, match="was not saved"):
        ph.save(path, jax.tree.map(np.negative, MODEL))

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ph.save(path, COUNT)
    same(ph.load(path), MODEL)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o666])
def test_a_draft_is_never_more_readable_than_the_file(mode, tmp_path, monkeypatch):
    path, seen = tmp_path / "x.json", []
    ph.save(path, MODEL)
    path.chmod(mode)
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
    )
    ph.save(path, COUNT)
    assert [draft & ~mode for draft in seen] == [0]
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_only_regular_files_are_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "to pipe").symlink_to(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    for name in ("pipe", "to pipe", "folder"):
        with pytest.raises((ValueError, IsADirectoryError), match="no regular file"):
            ph.save(tmp_path / name, MODEL)
    assert (tmp_path / "to pipe").is_fifo()
    (tmp_path / "link").symlink_to(tmp_path / "x.json")
    ph.save(tmp_path / "link", MODEL)
    assert (tmp_path / "link").is_symlink()
    same(ph.load(tmp_path / "x.json"), MODEL)


@pytest.mark.parametrize("depth", [40, 300, 100_000])
def test_deep_nesting(depth, tmp_path):
    gamma = '{"type": "Gamma", "shape": 2, "rate": %s}'
    for nest in (
        '{"type": "Equilibrium", "law": ' * depth + gamma % 1 + "}" * depth,
        gamma % ("[" * depth + "1" + "]" * depth),
    ):
        (tmp_path / "x.json").write_text(f'{{"format": "phjax", "version": 1, "object": {nest}}}')
        with pytest.raises(ValueError, match="nested"):
            ph.load(tmp_path / "x.json")
    law = LAWS["Gamma"]
    for _ in range(min(depth, 2000)):
        law = Equilibrium(law)
    with pytest.raises(ValueError, match="nested"):
        ph.save(tmp_path / "y.json", law)


PARTS_OF_A_FIT = ("observations", "claims", "arrivals", "regression", "design", "rows", "nils", "reporting")


def damaged(record):
    """Copies of a record with one field replaced."""
    for name, value in record.items():
        for other in [-1, 0, 2.5, None, [], [1.0], [[1.0]], "inf", "x", True]:
            yield record | {name: other}
        if isinstance(value, list) and value:
            yield record | {name: value[:-1]}
            yield record | {name: [*value[:-1], "inf"]}
        if name in PARTS_OF_A_FIT and isinstance(value, dict):
            yield from (record | {name: part} for part in damaged(value))
        if name == "rivals" and value:
            yield from (record | {name: [part, *value[1:]]} for part in damaged(value[0]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    ["version_7/regression", "version_7/reporting", "version_6/auto", "version_5/counts", "version_5/markov"],
)
def test_a_damaged_fit_is_refused_or_still_works(name, tmp_path):
    document, path, refused = json.loads((ROOT / f"tests/data/{name}.json").read_text()), tmp_path / "x", 0
    for record in damaged(document["object"]):
        path.write_text(json.dumps(document | {"object": record}))
        try:
            found = ph.load(path)
        except ValueError:
            refused += 1
        else:
            assert "log-likelihood" in str(found)
    assert refused > 100


def test_version_6_files_open_whole():
    found = ph.load(ROOT / "tests/data/version_6/auto.json")
    logs = np.log(found.observations.lower)
    close([found.law.mu, found.law.sigma], [logs.mean(), logs.std()], 0, 1e-5)
    assert [rival.tail for rival in found.rivals if rival.bic == found.bic] == ["lognormal"]


def test_version_7_files_open_whole():
    """Each figure follows from the data in the file, by a closed form."""
    model, regression, dated = (
        ph.load(ROOT / f"tests/data/version_7/{name}.json") for name in ("periods", "regression", "reporting")
    )
    close(ph.renewal.var(model, 3.0), 3 * (10 + (0.5 * 10) ** 2))
    close([regression.law.cdf(0.0), regression.coefficients["region=south"]], [0.2, np.log(3)], 1e-5)
    close(regression.standard_errors["region=south"], np.sqrt(2 / 4), 1e-3)
    excess = np.mean(dated.claims.observations.lower - dated.claims.observations.truncated_at)
    close(dated.model.rate, 10 / (1 + np.exp(-2 / excess)), 1e-3)
    assert "whole claims above 2, in the money of 2021" in str(dated)


def access_list(group):
    """The owner and one more user may write, and the group has these rights."""
    entries = [(1, 6, -1), (2, 6, 12345), (4, group, -1), (16, 6, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def test_saving_keeps_an_access_control_list_and_gains_none(tmp_path):
    listed, plain, name = tmp_path / "listed", tmp_path / "plain", "system.posix_acl_access"
    for path in (listed, plain):
        ph.save(path, MODEL)
    try:
        os.setxattr(listed, name, access_list(group=0))
        os.setxattr(tmp_path, "system.posix_acl_default", access_list(group=4))
    except (AttributeError, OSError):
        pytest.skip("This file system has no access control lists.")
    for path in (listed, plain):
        ph.save(path, MODEL)
    assert os.getxattr(listed, name) == access_list(group=0)
    assert name not in os.listxattr(plain)
