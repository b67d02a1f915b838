"""The phase-type density, and the arithmetic rate of the two main kernels."""

import jax
import numpy as np

import phjax as ph
from benchmarks.harness import Race, benchmark, duration, relative_error, report, timed
from benchmarks.models import dense_law, parts
from benchmarks.peers import eigenvectors
from benchmarks.peers.packages import in_actuar, r_law
from phjax._losses.transform.stages import StageSystem, collocate
from phjax._numerics.radau import STAGES


@benchmark
def density():
    """an order-20 density at 100,000 points"""
    law, x = dense_law(20), np.linspace(0, 10, 100_000)
    ours, arrays = timed(lambda: law.pdf(x)), parts(law)
    report("phjax, logpdf", timed(lambda: law.logpdf(x), 2))
    theirs = timed(lambda: eigenvectors.density(arrays, x))
    race = Race(ours, lambda got: relative_error(got[1:], theirs.result[1:]), 1e-9)
    race.against("NumPy's eigenvectors", theirs)
    setup = r_law("law", law) + "x <- seq(0, 10, length.out = 100000)"
    if theirs_in_r := in_actuar(setup, "dphtype(x, law_alpha, law_T)"):
        race.against("actuar", theirs_in_r)


@benchmark
def flops():
    """the arithmetic rate of the two main kernels, by counting the operations that they do"""

    def rate(label, operations, timing):
        print(f"  {label}: {operations / timing.warm / 1e9:.3g} GFLOP/s in {duration(timing.warm)}")

    square = jax.numpy.ones((1500, 1500))
    rate("matrix product, 1,500 by 1,500", 2 * 1500**3, timed(lambda: square @ square))

    # Points this far out miss the table, and take a vector-matrix product for each binary digit.
    law, x = dense_law(20), np.linspace(1, 2, 100_000)
    A = np.asarray(law.T) - np.diag(np.asarray(law.T).sum(1))
    A *= 0.75 * 2**15 / abs(A).sum(1).max()
    rate(
        "exp(Ax) by digits, order 20",
        len(x) * (16 * 2 * 20**2 + 38 * 2 * 20),
        timed(lambda: ph.linalg.expm_action(law.alpha, A, x, np.ones(20))),
    )

    for n in (3, 20):
        chain, points = ph.CompoundRenewal(dense_law(n), law)._arrivals(), 256
        q = np.tile(np.asarray(chain.entry)[:, None], points).astype(complex)
        transform = np.linspace(0.9, 0.91, STAGES)[:, None] * np.exp(1j * np.linspace(0, 1, points))
        step = jax.jit(
            lambda q, transform, chain=chain: collocate(
                StageSystem(chain, 0.1, transform, 0 * transform), q, np.array(1e-14)
            )
        )
        timing = timed(lambda step=step, q=q, transform=transform: step(q, transform))
        per_sweep = 20 * STAGES * n + 12 * n**2
        rate(
            f"collocation step, order {n}",
            points * STAGES * (8 * n**3 + int(timing.result.sweeps) * per_sweep),
            timing,
        )
