"""The tables of Bergel (2013), on the Sparre-Andersen risk model.

The paper mostly cuts its figures off rather than rounding them, so a gap of one last digit passes.
"""

import numpy as np
from side_by_side import compare

import phjax as ph

ph.enable_x64()

LOADINGS = np.array([0.05, 0.1, 0.15, 0.2, 0.25, 0.3])
MEASURES = {
    "mean": ph.ruin.max_severity_mean,
    "s.d.": ph.ruin.max_severity_std,
    "at ruin": ph.ruin.max_severity_at_ruin,
}


def severity(title, wait, claims, printed):
    model = ph.CompoundRenewal(wait, claims)
    computed = [
        measure(model, 0, premium=1 + LOADINGS) for measure in list(MEASURES.values())[: len(printed)]
    ]
    compare(
        f"{title}, the maximum severity by loading",
        list(MEASURES)[: len(printed)],
        LOADINGS,
        computed,
        printed,
        0.00125,
    )


unit = ph.exponential(1)
severity(
    "Table 3.1, exponential waits",
    unit,
    unit,
    [[3.197, 2.638, 2.342, 2.150, 2.012, 1.906], [7.324, 5.007, 4.015, 3.443, 3.064, 2.792]],
)
severity(
    "Tables 3.1 and 3.3, Erlang(2) waits",
    ph.erlang(2, 2),
    unit,
    [[2.474, 2.063, 1.848, 1.709, 1.611, 1.536], [5.532, 3.805, 3.069, 2.646, 2.368, 2.169]],
)
severity(
    "Tables 3.1 and 3.2, Erlang(3) waits",
    ph.erlang(3, 3),
    unit,
    [
        [2.236, 1.875, 1.687, 1.567, 1.481, 1.416],
        [4.933, 3.404, 2.754, 2.381, 2.136, 1.962],
        [0.735, 0.752, 0.768, 0.782, 0.795, 0.808],
    ],
)
severity(
    "Tables 3.3 and 3.4, Erlang(2) waits and claims",
    ph.erlang(2, 1),
    ph.erlang(2, 1),
    [
        [3.279, 2.759, 2.485, 2.307, 2.179, 2.082],
        [7.137, 4.911, 3.959, 3.411, 3.049, 2.791],
        [0.730, 0.745, 0.759, 0.772, 0.784, 0.795],
    ],
)

model = ph.CompoundRenewal(ph.hypoexponential([6.098, 2, 3]), unit)
computed = [[MEASURES[name](model, 0, premium=1.103)] for name in ("mean", "s.d.")]
compare(
    "Example 4.4.1, with a double root",
    ["mean", "s.d."],
    ["severity"],
    computed,
    [[1.932], [3.528]],
    0.001,
    {("s.d.", "severity"): 3.53463},
)

DIVIDENDS = {
    1: """1.07
    0.83 1.80
    0.85 1.84 2.84
    0.84 1.82 2.81 3.80
    0.81 1.72 2.66 3.59 4.57
    0.73 1.57 2.42 3.27 4.17 5.14
    0.64 1.39 2.15 2.90 3.70 4.57 5.53
    0.56 1.21 1.87 2.53 3.22 3.98 4.84 5.79
    0.48 1.04 1.61 2.18 2.78 3.43 4.17 5.01 5.96
    0.41 0.89 1.38 1.86 2.37 2.93 3.56 4.28 5.11 6.07""",
    2: """1.71
    2.24 5.23
    3.51 7.86 12.91
    4.19 9.37 15.18 21.97
    4.19 9.36 15.17 21.87 30.04
    3.76 8.41 13.62 19.63 26.94 36.13
    3.16 7.07 11.45 16.50 22.65 30.41 40.30
    2.55 5.71 9.25 13.33 18.30 24.57 32.63 42.99
    2.01 4.51 7.30 10.52 14.44 19.39 25.75 34.01 44.67
    1.56 3.51 5.68 8.18 11.23 15.08 20.03 26.46 34.84 45.69""",
}
model, levels, terms = (
    ph.CompoundRenewal(ph.erlang(2, 2), ph.erlang(2, 2)),
    np.arange(10),
    {"premium": 1.1, "delta": 0.03},
)
for k, text in DIVIDENDS.items():
    printed = [[*map(float, line.split()), *[None] * 9][:10] for line in text.splitlines()]
    computed = ph.dividends.moment(model, k, levels, levels[:, None], **terms)
    compare(
        f"Table 3.{4 + k}, moment {k} of the dividends",
        [f"b = {b}" for b in levels],
        [f"u = {u}" for u in levels],
        computed,
        printed,
        0.01,
        {("b = 4", "u = 1"): 9.375} if k == 2 else None,
    )
# Gradient ascent from b = 2 would stop at a local maximum, near 2.3.
best = ph.dividends.optimal_barrier(model, 0, **terms)
compare(
    "Table 3.5 to three places",
    ["u = 0"],
    ["b = 4"],
    [[ph.dividends.value(model, 0, 4, **terms)]],
    [[0.81]],
    0.005,
    {("u = 0", "b = 4"): 0.801},
)
compare("The best cell of table 3.5", ["u = 0"], ["barrier", "value"], [best], [[0, 1.07]], 0.01)
