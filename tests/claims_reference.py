"""Reference values for claims with atoms, corners and power tails.

They come from fine lattices, exact recursions and closed forms, computed apart from phjax.
"""

import phjax as ph
from tests.helpers import column, poisson

DANISH = column("danish_fire.csv", "loss")

# For each model: a function, its arguments, its keywords and the value.
CASES = {
    "aggregate: Danish claims as observed": (
        poisson(197.0, ph.Empirical(DANISH)),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 1131.0384934926408),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 1214.700408684951),
            (ph.aggregate.sf, [900.0], {"t": 1.0}, 0.058615611241132536),
            (ph.aggregate.stop_loss, [800.0], {"t": 1.0}, 15.17990908283476),
            (ph.ruin.probability, [100.0], {"premium": 800.0}, 0.21091165602161105),
            (ph.ruin.probability, [567.0], {"premium": 800.0}, 0.0035050370304816913),
        ],
    ),
    "aggregate: working layer": (
        poisson(100.0, ph.layer(ph.LogNormal(0.0, 1.5), attachment=5.0, limit=20.0)),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 198.70631405350923),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 214.28298252743835),
            (ph.aggregate.sf, [111.0], {"t": 1.0}, 0.29543952029334325),
            (ph.aggregate.stop_loss, [100.0], {"t": 1.0}, 11.401797302555645),
        ],
    ),
    "aggregate: high layer: the VaR is an atom": (
        poisson(100.0, ph.layer(ph.Pareto(1.5, 1.0), attachment=50.0, limit=50.0)),
        [
            (ph.aggregate.quantile, [0.5], {"t": 1.0}, 0.0),
            (ph.aggregate.tvar, [0.5], {"t": 1.0}, 16.568542494923832),
            (ph.aggregate.quantile, [0.9], {"t": 1.0}, 48.95657569572714),
            (ph.aggregate.tvar, [0.9], {"t": 1.0}, 56.012446992786494),
            (ph.aggregate.quantile, [0.96], {"t": 1.0}, 50.0),
            (ph.aggregate.tvar, [0.96], {"t": 1.0}, 65.04965333484722),
            (ph.aggregate.quantile, [0.999], {"t": 1.0}, 105.91693912793382),
            (ph.aggregate.tvar, [0.999], {"t": 1.0}, 127.61075475512128),
            (ph.aggregate.sf, [20.0], {"t": 1.0}, 0.15881314691959883),
            (ph.aggregate.sf, [65.0], {"t": 1.0}, 0.013942120732293799),
            (ph.aggregate.stop_loss, [50.0], {"t": 1.0}, 0.6019861333938895),
        ],
    ),
    "aggregate: high layer, Erlang waits": (
        ph.CompoundRenewal(ph.erlang(3, 30.0), ph.layer(ph.Lomax(2.0, 10.0), attachment=20.0, limit=16.0)),
        [
            (ph.aggregate.quantile, [0.9], {"t": 1.0}, 29.94474695921459),
            (ph.aggregate.tvar, [0.9], {"t": 1.0}, 36.91669430684839),
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 51.62755141585256),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 59.56530324454073),
            (ph.aggregate.sf, [10.0], {"t": 1.0}, 0.47903236180147707),
            (ph.aggregate.sf, [40.0], {"t": 1.0}, 0.02553142849288313),
        ],
    ),
    "aggregate: policy limit": (
        poisson(3.0, ph.layer(ph.exponential(1.0), attachment=0.0, limit=2.0)),
        [
            (ph.aggregate.quantile, [0.5], {"t": 1.0}, 2.2986051336409434),
            (ph.aggregate.tvar, [0.5], {"t": 1.0}, 4.077732162254901),
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 8.821488571399811),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 9.842062589873818),
            (ph.aggregate.sf, [1.0], {"t": 1.0}, 0.775015291209732),
            (ph.aggregate.sf, [5.0], {"t": 1.0}, 0.11182645432655758),
            (ph.aggregate.stop_loss, [4.0], {"t": 1.0}, 0.3036221846595759),
        ],
    ),
    "aggregate: Pareto": (
        poisson(10.0, ph.Pareto(2.5, 1.0)),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 41.281601278763176),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 54.34208700492925),
            (ph.aggregate.sf, [25.0], {"t": 1.0}, 0.09771910211035116),
        ],
    ),
    "aggregate: splice": (
        poisson(50.0, ph.splice(ph.LogNormal(0.0, 1.0), ph.GeneralizedPareto(0.5, 4.0, 8.0), 8.0, 0.05)),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 296.062144486126),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 472.8313683844284),
            (ph.aggregate.sf, [150.0], {"t": 1.0}, 0.10326212601428268),
        ],
    ),
    "aggregate: matrix-Pareto": (
        poisson(20.0, ph.MatrixPareto([0.6, 0.4], [[-5.0, 2.0], [0.5, -2.2]], 2.0)),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 189.0673012199573),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 357.9728433378837),
            (ph.aggregate.sf, [60.0], {"t": 1.0}, 0.12256212019226324),
        ],
    ),
    "aggregate: gamma and Lomax mixed": (
        poisson(20.0, ph.mixture([0.9, 0.1], [ph.Gamma(2.0, 1.0), ph.Lomax(2.0, 10.0)])),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 249.05440296497403),
            (ph.aggregate.tvar, [0.995], {"t": 1.0}, 448.8411365582308),
        ],
    ),
    "aggregate: Schaller and Temnov (2008), infinite mean": (
        poisson(18.0, ph.GeneralizedPareto(1.0, 12000.0, 7000.0)),
        [
            (ph.aggregate.quantile, [0.9], {"t": 1.0}, 3132688.5869569522),
        ],
    ),
    "aggregate: Gerber (1982)": (
        poisson(1.0, ph.Uniform(1.0, 3.0)),
        [
            (ph.aggregate.quantile, [0.99], {"t": 1.0}, 8.292616823420287),
            (ph.aggregate.tvar, [0.99], {"t": 1.0}, 9.59278832490784),
            (ph.aggregate.sf, [2.5], {"t": 1.0}, 0.35046286168149837),
            (ph.aggregate.stop_loss, [2.0], {"t": 1.0}, 0.8277287426358104),
            (ph.aggregate.stop_loss, [6.0], {"t": 1.0}, 0.07183796160833),
            (ph.aggregate.stop_loss, [12.0], {"t": 1.0}, 0.0005814620647827488),
        ],
    ),
    "aggregate: constant claims": (
        poisson(4.0, ph.Empirical([1.0])),
        [
            (
                ph.aggregate.cdf,
                [[2.999, 3.0, 3.5]],
                {"t": 1.0},
                [0.23810330555354436, 0.43347012036670896, 0.43347012036670896],
            ),
            (ph.aggregate.quantile, [0.995], {"t": 1.0}, 10.0),
        ],
    ),
    "aggregate: discounted layer": (
        poisson(10.0, ph.layer(ph.Lomax(2.0, 10.0), attachment=20.0, limit=16.0)),
        [
            (ph.aggregate.quantile, [0.9], {"t": 1.0, "delta": 0.05}, 30.652253571252068),
            (ph.aggregate.tvar, [0.9], {"t": 1.0, "delta": 0.05}, 37.52923711914196),
            (ph.aggregate.quantile, [0.995], {"t": 1.0, "delta": 0.05}, 54.46167083422334),
            (ph.aggregate.tvar, [0.995], {"t": 1.0, "delta": 0.05}, 62.24838507195409),
            (ph.aggregate.sf, [10.0], {"t": 1.0, "delta": 0.05}, 0.4802856912799098),
            (ph.aggregate.sf, [40.0], {"t": 1.0, "delta": 0.05}, 0.029476061770035995),
        ],
    ),
    "aggregate: discounted layer, Poisson written with two phases": (
        ph.CompoundRenewal(
            ph.PhaseType([0.25, 0.75], [[-13.0, 3.0], [1.0, -11.0]]),
            ph.layer(ph.Lomax(2.0, 10.0), attachment=20.0, limit=16.0),
        ),
        [
            (ph.aggregate.quantile, [0.995], {"t": 1.0, "delta": 0.05}, 54.46167083422334),
            (ph.aggregate.tvar, [0.995], {"t": 1.0, "delta": 0.05}, 62.24838507195409),
            (ph.aggregate.sf, [10.0], {"t": 1.0, "delta": 0.05}, 0.4802856912799098),
        ],
    ),
    "ruin: policy limit": (
        poisson(1.0, ph.layer(ph.exponential(1.0), attachment=0.0, limit=2.0)),
        [
            (ph.ruin.probability, [1.0], {"premium": 1.0}, 0.7293294335267774),
            (ph.ruin.probability, [5.0], {"premium": 1.0}, 0.32370309079473825),
            (ph.ruin.probability, [20.0], {"premium": 1.0}, 0.015363499113425957),
            (ph.dividends.value, [1.0, 5.0], {"premium": 1.2, "delta": 0.03}, 4.3504151837152225),
            (
                ph.dividends.optimal_barrier,
                [1.0],
                {"premium": 1.2, "delta": 0.03},
                [5.83990093936051, 4.419433388765606],
            ),
        ],
    ),
    "ruin: policy limit, Erlang waits": (
        ph.CompoundRenewal(ph.erlang(2, 2.0), ph.layer(ph.exponential(1.0), attachment=0.0, limit=2.0)),
        [
            (ph.ruin.probability, [1.0], {"premium": 1.0}, 0.6398165955340824),
            (ph.ruin.probability, [5.0], {"premium": 1.0}, 0.1940503880671732),
            (ph.ruin.probability, [20.0], {"premium": 1.0}, 0.002228610313387206),
            (ph.ruin.probability, [3.0], {"premium": 1.0, "horizon": 5.0}, 0.083555357053727),
        ],
    ),
    "ruin: Pareto": (
        poisson(1.0, ph.Pareto(2.5, 1.0)),
        [
            (ph.ruin.probability, [0.5], {"premium": 2.0}, 0.7859957638854317),
            (ph.ruin.probability, [10.0], {"premium": 2.0}, 0.22297178020662237),
            (ph.ruin.probability, [50.0], {"premium": 2.0}, 0.011046406781752763),
        ],
    ),
    "ruin: De Vylder's constant claims": (
        poisson(1.0, ph.Empirical([1.0])),
        [
            (
                ph.ruin.probability,
                [[0.0, 5.0, 10.0]],
                {"premium": 1.25, "horizon": 10.0},
                [0.765864440648, 0.039901595038, 0.000692886838],
            ),
        ],
    ),
    "dividends: constant claims": (
        poisson(1.0, ph.Empirical([1.0])),
        [
            (ph.dividends.value, [0.5, 3.5], {"premium": 1.3, "delta": 0.02}, 2.917951443344775),
            (
                ph.dividends.optimal_barrier,
                [0.5],
                {"premium": 1.3, "delta": 0.02},
                [6.865013594348024, 4.004129789362702],
            ),
        ],
    ),
    "dividends: the best barrier is at the limit": (
        poisson(1.0, ph.layer(ph.exponential(0.5), attachment=0.0, limit=2.0)),
        [
            (ph.dividends.value, [0.5, 3.0], {"premium": 2.4, "delta": 0.2}, 2.550758098689034),
            (ph.dividends.optimal_barrier, [0.5], {"premium": 2.4, "delta": 0.2}, [2.0, 2.6455115527539674]),
        ],
    ),
}
