"""R's actuar, and gemact."""

import shutil
import subprocess

import numpy as np

from benchmarks.harness import Timing

_R_TIMER = """
seconds <- sapply(1:3, function(i) system.time(values <<- {expression})[['elapsed']])
cat(sprintf('%.17g', c(seconds[1], min(seconds[-1]), values)))
"""


def r_vector(values):
    return f"c({', '.join(map(repr, np.ravel(values, order='F').tolist()))})"


def r_law(name, law):
    return f"{name}_alpha <- {r_vector(law.alpha)}; {name}_T <- matrix({r_vector(law.T)}, {law.order})\n"


def in_actuar(setup, expression):
    """The timing of an expression inside one R process; None without actuar."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(actuar)"], capture_output=True).returncode
    ):
        print("  actuar: skipped, since R or its package actuar is not installed")
        return None
    script = f"suppressMessages(library(actuar))\n{setup}\n{_R_TIMER.format(expression=expression)}"
    output = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    numbers = np.array(output.split(), float)
    return Timing(numbers[0], numbers[1], numbers[2:])


def in_gemact(count, claims, parameters, step, size, p):
    """The VaR and TVaR of a compound Poisson total."""
    import gemact
    import twiggy

    twiggy.emitters.clear()  # gemact logs each run through it
    losses = gemact.LossModel(
        frequency=gemact.Frequency("poisson", {"mu": count}),
        severity=gemact.Severity(claims, parameters),
        aggr_loss_dist_method="fft",
        sev_discr_method="massdispersal",
        n_aggr_dist_nodes=2**16,
        sev_discr_step=step,
        n_sev_discr_nodes=size,
    )
    var, total = float(np.squeeze(losses.ppf(p))), losses.dist[0]
    return var, var + np.maximum(total.nodes - var, 0) @ np.diff(total.cumprobs, prepend=0) / (1 - p)
