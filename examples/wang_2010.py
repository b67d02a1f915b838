"""The tables of Wang (2010), The Distribution of the Discounted Compound PH-Renewal Process."""

import numpy as np
from side_by_side import compare

import phjax as ph

ph.enable_x64()

WAITS, FORCES = ["exponential", "Erlang(2)", "Erlang(3)"], [0, 0.04, 0.08]
# Examples 4.1.1 and 4.1.2: claims a year, their law, and the horizon.
FIRST, SECOND = (50, ph.erlang(2, 0.002), 1), (100, ph.exponential(0.001), 2)


def table(example, measure, *arguments):
    rate, claims, t = example
    models = [ph.CompoundRenewal(ph.erlang(n, n * rate), claims) for n in (1, 2, 3)]
    return np.array([measure(model, *arguments, t=t, delta=FORCES) for model in models])


def show(title, computed, printed, corrections=None):
    compare(title, WAITS, FORCES, computed, printed, 0.025, corrections)


compare(
    "Table 4.1, the mean",
    WAITS,
    [0.04],
    table(FIRST, ph.aggregate.mean)[:, 1:2],
    [[49013.20], [48763.25], [48679.93]],
    0.01,
)
show(
    "Table 4.2, stop-loss premiums above 58,974.86",
    table(FIRST, ph.aggregate.stop_loss, 58_974.86),
    [[750.65, 577.41, 438.73], [372.46, 263.50, 182.98], [259.35, 175.03, 115.51]],
)
show(
    "Table 4.3, stop-loss premiums above 212,144.54",
    table(SECOND, ph.aggregate.stop_loss, 212_144.54),
    [[3431.45, 1605.89, 662.80], [2497.62, 1001.03, 338.99], [2173.75, 809.35, 249.27]],
)
print(
    "  The paper gives this retention as 22,524.82. Both tables are plain E(Z - d)+, not its formula (4.17)."
)
show(
    "Table 4.4, VaR 95%",
    table(FIRST, ph.aggregate.quantile, 0.95),
    [[64793.81, 63516.11, 62274.00], [61786.10, 60561.81, 59371.30], [60639.15, 59435.41, 58264.70]],
    {("Erlang(3)", 0.08): 58264.777},
)
show(
    "Table 4.5, VaR 95%",
    table(SECOND, ph.aggregate.quantile, 0.95),
    [[233729.62, 224634.10, 216025.43], [228924.71, 220004.20, 211559.10], [227161.53, 218305.54, 209920.90]],
    {("Erlang(3)", 0.08): 209920.743},
)
show(
    "Table 4.6, TVaR 95%",
    table(FIRST, ph.aggregate.tvar, 0.95),
    [[68964.53, 67604.19, 66283.79], [65157.73, 63866.97, 62612.36], [63707.42, 62443.22, 61214.01]],
    {("exponential", 0.04): 67604.910, ("Erlang(3)", 0): 63707.578, ("Erlang(3)", 0.08): 61214.128},
)
show(
    "Table 4.7, TVaR 95%",
    table(SECOND, ph.aggregate.tvar, 0.95),
    [[242925.56, 233474.86, 224535.12], [236862.95, 227535.51, 218904.26], [234639.44, 225494.18, 216839.93]],
    {("Erlang(2)", 0.04): 227635.513, ("Erlang(3)", 0.08): 216839.689},
)

model = ph.CompoundRenewal(ph.erlang(2, 200), ph.exponential(0.001))
normals = [ph.aggregate.normal_approximation(model, t=2, moments=kind) for kind in ("exact", "heavy_traffic")]
compare(
    "Table 5.1",
    ["exact", "heavy traffic"],
    ["mean", "variance"],
    [(normal.mean, normal.std**2) for normal in normals],
    [[199_750, 299_812_500], [200_000, 300_000_000]],
    1,
)
