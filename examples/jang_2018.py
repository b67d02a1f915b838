"""Table 1 of Jang, Dassios and Zhao (2018), on the moments of renewal shot noise."""

import numpy as np
from side_by_side import compare

import phjax as ph

ph.enable_x64()

TIMES = np.arange(1, 11) / 5
UNIT_RATE_MEANS = [1.1891, 1.3762, 1.5615, 1.7450, 1.9266, 2.1065, 2.2845, 2.4608, 2.6353, 2.8081]
TABLE = {
    "exponential": (
        ph.exponential(1),
        UNIT_RATE_MEANS,
        [0.3960, 0.7842, 1.1647, 1.5377, 1.9033, 2.2616, 2.6128, 2.9571, 3.2946, 3.6254],
    ),
    "gamma": (
        ph.Gamma(2, 2),
        UNIT_RATE_MEANS,
        [0.3652, 0.6860, 0.9839, 1.2685, 1.5443, 1.8131, 2.0759, 2.3333, 2.5855, 2.8325],
    ),
    "inverse Gaussian": (
        ph.InverseGaussian(1, 1),
        UNIT_RATE_MEANS,
        [0.3621, 0.6992, 1.0390, 1.3805, 1.7215, 2.0605, 2.3965, 2.7288, 3.0568, 3.3802],
    ),
    "folded normal": (
        ph.FoldedNormal(0, 0.2),
        [2.2371, 3.4619, 4.6745, 5.8751, 7.0637, 8.2405, 9.4056, 10.5591, 11.7011, 12.8317],
        [2.1387, 4.0478, 5.9246, 7.7669, 9.5747, 11.3487, 13.0894, 14.7973, 16.4730, 18.1169],
    ),
}
# By mpmath's inversion at 40 digits. The paper's figures are up to 0.6% higher.
FOLDED_VARIANCES = [
    2.137108,
    4.042772,
    5.913412,
    7.74737,
    9.544941,
    11.30693,
    13.03402,
    14.72692,
    16.38629,
    18.01281,
]

for name, (wait, means, variances) in TABLE.items():
    model, terms = (
        ph.CompoundRenewal(wait, ph.exponential(1)).stationary(),
        {"t": TIMES, "decay": 0.05, "initial": 1},
    )
    computed = np.stack([ph.shot_noise.mean(model, **terms), ph.shot_noise.var(model, **terms)], axis=1)
    corrections = {(t, "variance"): value for t, value in zip(TIMES, FOLDED_VARIANCES, strict=True)}
    compare(
        f"Table 1, {name} waits",
        TIMES,
        ["mean", "variance"],
        computed,
        np.transpose([means, variances]),
        1e-4,
        corrections if name == "folded normal" else None,
    )
