"""The transform, the risk measures and the shot-noise variance against their usual alternatives."""

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph
from benchmarks.harness import Timing, benchmark, compare, peak_memory, relative_error, report, timed, verdict
from benchmarks.models import parts


@benchmark
def transform():
    """256 s by 64 t; Erlang(3, 300) waits, exponential claims, t up to 2, delta 0.04"""
    import diffrax
    from scipy.integrate import solve_ivp

    model, delta = ph.CompoundRenewal(ph.erlang(3, 300.0), ph.exponential(1.0)), 0.04
    alpha, T, exits = parts(model.wait)
    # The nodes of a Fourier inversion with a period of 22 standard deviations.
    s, t = (
        2j * np.pi * np.arange(256) / (22 * float(ph.aggregate.var(model, t=2.0, delta=delta)) ** 0.5),
        np.linspace(2 / 64, 2, 64),
    )

    def by_scipy(tolerance):
        def slope(tau, flat):
            p = flat.reshape(-1, 3)
            return (p @ T + np.outer(p @ exits / (1 + s * np.exp(-delta * tau)), alpha)).ravel()

        start = np.tile(alpha, len(s)).astype(complex)
        return (
            solve_ivp(slope, (0, 2), start, "DOP853", t, rtol=tolerance, atol=tolerance)
            .y.reshape(len(s), 3, -1)
            .sum(1)
        )

    @jax.jit
    def by_diffrax(tolerance):
        def one(point):
            def slope(tau, pair, _):
                p = pair[0] + 1j * pair[1]
                change = p @ T + p @ exits / (1 + point * jnp.exp(-delta * tau)) * alpha
                return jnp.stack([change.real, change.imag])

            control, start = diffrax.PIDController(tolerance, tolerance), jnp.stack([alpha, 0 * alpha])
            path = diffrax.diffeqsolve(
                diffrax.ODETerm(slope),
                diffrax.Dopri8(),
                0,
                2,
                None,
                start,
                saveat=diffrax.SaveAt(ts=t),
                stepsize_controller=control,
                max_steps=20_000,
            )
            return path.ys.sum(2) @ jnp.array([1, 1j])

        return jax.vmap(one)(s)

    exact = by_scipy(3e-14)
    ours = timed(lambda: ph.aggregate.laplace(model, s[:, None], t=t, delta=delta), 20)
    error = abs(ours.result - exact).max()
    report("phjax", ours, error)
    for name, solve, target in (("SciPy DOP853", by_scipy, 20), ("vmapped diffrax", by_diffrax, 5)):
        # The peer gets the loosest tolerance at which it is as accurate.
        tolerance = next(
            (tol for tol in 10.0 ** -np.arange(6, 13) if abs(solve(tol) - exact).max() <= error), 1e-13
        )
        theirs = timed(lambda solve=solve, tolerance=tolerance: solve(tolerance), 3)
        compare(name, theirs.warm, ours, abs(theirs.result - exact).max(), target)


@benchmark
def risk_measures():
    """VaR and TVaR 99.5%; Poisson(100), Erlang(2) claims, no interest"""
    import gemact
    import twiggy
    from scipy import optimize, stats

    model, p, n = ph.CompoundRenewal(ph.exponential(100.0), ph.erlang(2, 1.0)), 0.995, np.arange(1, 400)
    chances = stats.poisson.pmf(n, 100)
    var = optimize.brentq(lambda x: chances @ stats.gamma.sf(x, 2 * n) - (1 - p), 200, 400, xtol=1e-13)
    exact = np.array([var, chances @ (2 * n * stats.gamma.sf(var, 2 * n + 1)) / (1 - p)])
    ours = timed(
        lambda: [measure(model, p, t=1.0) for measure in (ph.aggregate.quantile, ph.aggregate.tvar)], 30
    )
    report("phjax", ours, relative_error(ours.result, exact))

    def by_gemact():
        laws = gemact.Frequency("poisson", {"mu": 100}), gemact.Severity("gamma", {"a": 2, "scale": 1})
        losses = gemact.LossModel(
            frequency=laws[0],
            severity=laws[1],
            aggr_loss_dist_method="fft",
            sev_discr_method="massdispersal",
            n_aggr_dist_nodes=2**16,
            sev_discr_step=0.006,
            n_sev_discr_nodes=2**13,
        )
        quantile, distribution = float(np.squeeze(losses.ppf(p))), losses.dist[0]
        return quantile, quantile + np.maximum(distribution.nodes - quantile, 0) @ np.diff(
            distribution.cumprobs, prepend=0
        ) / (1 - p)

    twiggy.emitters.clear()  # gemact logs each run through it
    theirs = timed(by_gemact)
    compare("gemact's FFT", theirs.warm, ours, relative_error(theirs.result, exact), 10)


@benchmark
def lognormal_var():
    """VaR 99.5% for 100 expected lognormal claims, delta 0.04"""
    mu, sigma, delta = 0.0, 1.0, 0.04
    model = ph.CompoundRenewal(ph.exponential(100.0), ph.LogNormal(mu, sigma))
    ours = timed(lambda: ph.aggregate.quantile(model, 0.995, t=1.0, delta=delta))
    peak_memory(1)

    def by_lattice(step):
        from scipy import stats

        edges, (nodes, weights) = (
            (np.arange(int(4096 / step)) + 0.5) * step,
            np.polynomial.legendre.leggauss(4),
        )
        claim_cdf = sum(
            w / 2 * stats.lognorm.cdf(edges * np.exp(delta * (z + 1) / 2), sigma, scale=np.exp(mu))
            for z, w in zip(nodes, weights, strict=True)
        )
        cdf = np.cumsum(np.fft.irfft(np.exp(100 * (np.fft.rfft(np.diff(claim_cdf, prepend=0)) - 1))))
        return np.interp(0.995, cdf, edges)

    def by_simulation():
        rng, totals = np.random.default_rng(0), []
        for _ in range(100):
            counts = rng.poisson(100, 10_000)
            claims = np.exp(mu + sigma * rng.standard_normal(counts.sum()) - delta * rng.random(counts.sum()))
            totals.append(np.add.reduceat(claims, np.cumsum(counts) - counts))
        return np.quantile(np.concatenate(totals), 0.995)

    exact = by_lattice(2**-9)
    report("phjax", ours, relative_error(ours.result, exact))
    theirs = timed(by_simulation, 1)
    compare("a million NumPy paths", theirs.warm, ours, relative_error(theirs.result, exact), 20)


@benchmark
def shot_noise():
    """the variance at 1,000 times; gamma waits, stationary start"""
    import mpmath as mp

    decay, t = 0.05, np.linspace(0.01, 10, 1000)
    model = ph.CompoundRenewal(ph.Gamma(1.5, 1.5), ph.exponential(1.0)).stationary()
    ours = timed(lambda: ph.shot_noise.var(model, t=t, decay=decay), 20)
    peak_memory(1)

    def second_moment(theta):
        wait = (1 + (theta + decay) / 1.5) ** -1.5
        return (2 + 2 * wait / (1 - wait)) / (theta * (theta + 2 * decay))

    def by_mpmath(times, **options):
        return (
            np.array([float(mp.invertlaplace(second_moment, x, method="talbot", **options)) for x in times])
            - (np.expm1(-decay * times) / decay) ** 2
        )

    with mp.workdps(25):
        exact = by_mpmath(t[::37])
    report("phjax", ours, relative_error(ours.result[::37], exact))
    # The peer gets the fewest nodes that reach 1e-8.
    degree = next(d for d in range(10, 60, 2) if relative_error(by_mpmath(t[::37], degree=d), exact) <= 1e-8)
    for name, options in ((f"mpmath, cut to {degree} nodes", {"degree": degree}), ("mpmath as it comes", {})):
        theirs = timed(lambda options=options: by_mpmath(t, **options), 0)
        compare(name, theirs.warm, ours, relative_error(theirs.result[::37], exact), 1000)


@benchmark
def portfolios():
    """VaR 99.5% at delta 0.04 as the claims multiply, and with rates 1e6 apart"""
    stiff = ph.hyperexponential([0.3, 0.6, 0.1], [1e6, 1e2, 1])
    for name, wait, claims in (
        ("Erlang(3) waits", ph.erlang(3, 3.0), ph.erlang(2, 2.0)),
        ("stiff laws", ph.scale(stiff, 1 / float(stiff.mean())), stiff),
    ):
        timings: dict[int, Timing] = {}
        for rate in (1, 100, 10_000, 100_000, 10_000_000):
            model = ph.CompoundRenewal(ph.scale(wait, 1 / rate), claims)
            timings[rate] = timed(lambda model=model: ph.aggregate.quantile(model, 0.995, t=1.0, delta=0.04))
            report(f"{name}, {rate:,} claims", timings[rate])
        verdict(
            f"{name}, cost of 100,000 claims over 100", timings[100_000].warm / timings[100].warm, at_most=10
        )
