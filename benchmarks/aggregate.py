"""Risk measures, the transform and the shot-noise variance, against what users would otherwise run."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import phjax as ph
from benchmarks.harness import Race, benchmark, peak_memory, relative_error, timed
from benchmarks.models import parts, renewal_model
from benchmarks.peers.lattices import lognormal_limited_mean, poisson_var
from benchmarks.peers.packages import in_gemact
from benchmarks.peers.transforms import frequencies, renewal_transform, talbot, var_and_distance

P = 0.995
SIZES = [2**k for k in range(8, 20)]


@benchmark
def var_grid():
    """VaR 99.5% at 50 horizons by 20 forces; 50 claims a year, Erlang(3) waits, Erlang(2) claims"""
    model = renewal_model()
    t, delta, reach = np.linspace(1, 5, 50), np.linspace(0.005, 0.08, 20)[:, None], 280.0
    ours = timed(lambda: ph.aggregate.quantile(model, P, t=t, delta=delta))
    peak_memory()

    def by_scipy(setting):
        terms, tolerance = setting
        s = 1j * frequencies(reach, terms)
        values = renewal_transform(parts(model.wait), lambda z: 4 / (2 + z) ** 2, s, t, delta, tolerance)
        guess = 50 * t * (1 - delta * t / 2) + 17 * np.sqrt(t)
        return var_and_distance(values.swapaxes(1, 2), reach, P, guess)[0]

    def by_simulation():
        rng, totals = np.random.default_rng(0), []
        for _ in range(20):
            times = np.cumsum(rng.gamma(3, 1 / 150, (1000, 300)), axis=1)
            claims, last = rng.gamma(2, 1 / 2, times.shape), [np.searchsorted(row, t) - 1 for row in times]
            paths = np.cumsum(claims * np.exp(-delta[..., None] * times), axis=-1)
            totals.append(paths[:, np.arange(len(times))[:, None], last])
        return np.quantile(np.hstack(totals), P, axis=1)

    exact = by_scipy((100, 1e-11))
    race = Race(ours, lambda got: relative_error(got, exact), 1e-6)
    settings = [(terms, 10.0**-digits) for digits in range(5, 10) for terms in (40, 46, 52, 64)]
    race.against_tuned("SciPy's DOP853 and a Fourier series", by_scipy, settings)
    race.against("20,000 NumPy paths", timed(by_simulation, 1))


@benchmark
def var_layers():
    """VaR 99.5% of a layer of 20 at 200 attachments, as a batch; Poisson(100), lognormal losses"""
    attachments, limit, top = np.linspace(2, 6, 200), 20.0, 640.0

    def var(attachment):
        ceded = ph.layer(ph.LogNormal(0.0, 1.5), attachment, limit)
        return ph.aggregate.quantile(ph.CompoundRenewal(ph.exponential(100.0), ceded), P, t=1.0)

    ours = timed(lambda: var(attachments))
    peak_memory()

    def by_fft(size):
        x = attachments[:, None] + np.linspace(0, limit, round(size * limit / top) + 1)
        blocks = np.array_split(lognormal_limited_mean(x, 0.0, 1.5), 25)  # small enough for the cache
        return np.concatenate([poisson_var(block, 100, top / size, size, P) for block in blocks])

    exact = by_fft(2**16)
    Race(ours, lambda got: relative_error(got, exact), 1e-5).against_tuned("NumPy's FFT", by_fft, SIZES)


def lognormal_race(delta):
    model, top = ph.CompoundRenewal(ph.exponential(100.0), ph.LogNormal(0.0, 1.5)), 2048.0
    ours = timed(lambda: ph.aggregate.quantile(model, P, t=1.0, delta=delta))

    def by_fft(size, nodes=2):
        roots, weights = np.polynomial.legendre.leggauss(nodes if delta else 1)
        means = lognormal_limited_mean(np.linspace(0, top, size + 1), -delta * (roots[:, None] + 1) / 2, 1.5)
        return poisson_var(weights / 2 @ means, 100, top / size, size, P)

    def by_simulation():
        rng, totals = np.random.default_rng(0), []
        for _ in range(100):
            counts = rng.poisson(100, 10_000)
            logs = rng.normal(0, 1.5, counts.sum()) - (delta and delta * rng.random(counts.sum()))
            totals.append(np.add.reduceat(np.exp(logs), np.cumsum(counts) - counts))
        return np.quantile(np.concatenate(totals), P)

    exact = by_fft(2**20, 4)
    race = Race(ours, lambda got: relative_error(got, exact), 1e-6)
    race.against_tuned("NumPy's FFT", by_fft, SIZES)
    race.against("a million NumPy paths", timed(by_simulation, 1))
    return race


@benchmark
def lognormal_var():
    """one VaR 99.5%; Poisson(100), lognormal claims, no interest"""
    race = lognormal_race(0.0)
    race.against("gemact", timed(lambda: in_gemact(100, "lognormal", {"shape": 1.5}, 0.1, 2**15, P)[0]))


@benchmark
def discounted_lognormal_var():
    """one VaR 99.5%; Poisson(100), lognormal claims, delta 0.04"""
    lognormal_race(0.04)


@benchmark
def risk_measures():
    """one VaR and one TVaR 99.5%; Poisson(100), Erlang(2) claims, no interest"""
    model, n = ph.CompoundRenewal(ph.exponential(100.0), ph.erlang(2, 1.0)), np.arange(1, 400)
    chances, reach = stats.poisson.pmf(n, 100), 220.0
    var = optimize.brentq(lambda x: chances @ stats.gamma.sf(x, 2 * n) - (1 - P), 200, 400, xtol=1e-13)
    exact = np.array([var, chances @ (2 * n * stats.gamma.sf(var, 2 * n + 1)) / (1 - P)])
    ours = timed(lambda: [measure(model, P, t=1.0) for measure in (ph.aggregate.quantile, ph.aggregate.tvar)])

    def by_series(terms):
        values = np.exp(100 / (1 + 1j * frequencies(reach, terms)) ** 2 - 100)
        x, distance = var_and_distance(values, reach, P, 263.0)
        return x, x + (distance + 200 - x) / 2 / (1 - P)

    race = Race(ours, lambda got: relative_error(got, exact), 1e-6)
    race.against_tuned("a Fourier series in NumPy", by_series, range(8, 64))
    race.against("gemact", timed(lambda: in_gemact(100, "gamma", {"a": 2, "scale": 1}, 0.006, 2**13, P)))


@benchmark
def transform():
    """256 s by 64 t; Erlang(3, 300) waits, exponential claims, t up to 2, delta 0.04"""
    import diffrax

    model, delta = ph.CompoundRenewal(ph.erlang(3, 300.0), ph.exponential(1.0)), 0.04
    alpha, T, exits = parts(model.wait)
    # The nodes of a Fourier inversion with a period of 22 standard deviations.
    s = 2j * np.pi * np.arange(256) / (22 * float(ph.aggregate.var(model, t=2.0, delta=delta)) ** 0.5)
    t = np.linspace(2 / 64, 2, 64)
    ours = timed(lambda: ph.aggregate.laplace(model, s[:, None], t=t, delta=delta))

    def by_scipy(tolerance):
        return renewal_transform((alpha, T, exits), lambda z: 1 / (1 + z), s, t, delta, tolerance)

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

    # The promise is 1e-8 relative, or 1e-12 absolute if that is more.
    exact, tolerances = by_scipy(3e-14), [10.0**-digits for digits in range(8, 14)]
    race = Race(ours, lambda got: np.max(abs(got - exact) / np.maximum(abs(exact), 1e-4)), 1e-8)
    race.against_tuned("SciPy's DOP853", by_scipy, tolerances)
    race.against_tuned("vmapped diffrax", by_diffrax, tolerances)


@benchmark
def shot_noise():
    """the variance at 1,000 times; gamma waits, stationary start"""
    import mpmath as mp

    decay, t = 0.05, np.linspace(0.01, 10, 1000)
    model = ph.CompoundRenewal(ph.Gamma(1.5, 1.5), ph.exponential(1.0)).stationary()
    ours, mean = timed(lambda: ph.shot_noise.var(model, t=t, decay=decay)), -np.expm1(-decay * t) / decay

    def second_moment(theta):
        wait = (1 + (theta + decay) / 1.5) ** -1.5
        return (2 + 2 * wait / (1 - wait)) / (theta * (theta + 2 * decay))

    def by_mpmath():
        return np.array([float(mp.invertlaplace(second_moment, x, method="talbot")) for x in t]) - mean**2

    theirs = timed(by_mpmath, 1)
    race = Race(ours, lambda got: relative_error(got, theirs.result), 1e-6)
    race.against_tuned(
        "Talbot's rule in NumPy", lambda n: talbot(second_moment, t, n) - mean**2, range(8, 32)
    )
    race.against("mpmath", theirs)
