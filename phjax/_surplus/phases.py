"""Phase-type claims under Markovian arrivals, as one set of phases through which the surplus falls.

A phase is that of a claim, with its mark and the phase of the chain in which the claim will end.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import block_diag
from phjax._core.namespace import xp
from phjax.arrivals import Arrivals
from phjax.laws.formulas import Formulas
from phjax.laws.phase_type import unchecked_phase_type


class Links(NamedTuple):
    onsets: Array  # the rates from the phases of the chain into those of a claim
    returns: Array  # and from those of a claim back into the chain


def falling_phases(chain: Arrivals, claims: Any) -> tuple[Formulas, Links]:
    """Phase-type claims under Markovian arrivals as one law, and the rates into and out of its phases.

    Each of its phases is a claim's phase, with the claim's mark and the chain's phase after the claim.
    """
    laws, eye = [law.phases for law in claims.marks], np.eye(len(chain.T))
    onsets = [xp.kron(mark, law.alpha[None]) for mark, law in zip(chain.by_mark, laws, strict=True)]
    links = Links(xp.hstack(onsets), xp.vstack([xp.kron(eye, law.exit_rates[:, None]) for law in laws]))
    T = block_diag(*(xp.kron(eye, law.T) for law in laws))
    return Formulas(unchecked_phase_type(chain.occupation @ links.onsets, T)), links
