"""Poisson arrivals against Erlang(n) waits of the same mean (Wang, sections 3.3 and 3.4)."""

import phjax as ph

ph.enable_x64()

claims, when = ph.exponential(0.001), {"t": 2, "delta": 0.04}
print("100 claims a year of mean 1,000, over two years at a force of interest of 4%\n")
print(f"{'waits':<12}{'mean':>10}{'s.d.':>9}{'heavy-traffic s.d.':>20}{'VaR 99.5%':>12}{'normal VaR':>12}")
for n in (1, 2, 3, 10):
    model = ph.CompoundRenewal(ph.erlang(n, 100 * n), claims)
    normal = ph.aggregate.normal_approximation(model, **when)
    limit = ph.aggregate.normal_approximation(model, **when, moments="heavy_traffic")
    name = "Poisson" if n == 1 else f"Erlang({n})"
    print(
        f"{name:<12}{normal.mean:10,.0f}{normal.std:9,.0f}{limit.std:20,.0f}"
        f"{ph.aggregate.quantile(model, 0.995, **when):12,.0f}{normal.quantile(0.995):12,.0f}"
    )
print("\nRegular arrivals barely move the mean, but they thin the tail. The normal law understates it.")
