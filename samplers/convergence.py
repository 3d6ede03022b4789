"""Warn when chains disagree by more than their length explains."""

import warnings

import numpy as np
import scipy

from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning
from samplers.chain import Chain, glance

DISAGREEING_R_HAT = 1.1  # the threshold of Gelman and others (2013)
_DOUBTFUL_R_HAT = 1.05  # at most nodes at once, the whole field has a few dozen effective draws
_TOLERATED_TIME = 10.0  # draws: chains that mix as fast as this are only ever short
_FALSE_ALARM = 1e-3  # of such chains, over all their nodes


def disagreement(chain: Chain, domain: Domain) -> str | None:
    """How the chains are stuck, or disagree by more than chains that mix well could; or None."""
    if chain.stuck.any():
        count, node = np.count_nonzero(chain.stuck), domain.name(chain.stuck.argmax())
        return f"{count:,} nodes, such as {node!r}, are stuck in one of several possible states"
    nodes, r_hats, length, spacing = glance(chain)
    halves, moving = 2 * len(chain.acceptance), np.count_nonzero(~np.isnan(r_hats))
    time = max(_TOLERATED_TIME / spacing, 1.0)
    if length < 2 * time or not moving:
        return None
    # An analysis of variance, with as many independent draws as such chains have.
    freedom = halves - 1, halves * (length / time - 1)
    ratio = scipy.special.fdtri(*freedom, 1 - _FALSE_ALARM / moving)
    by_chance = np.sqrt(1 + ratio * time / length)
    over = r_hats > max(by_chance, _DOUBTFUL_R_HAT)
    if 2 * over.sum() <= moving and not (r_hats[over] > DISAGREEING_R_HAT).any():
        return None
    worst = np.nanargmax(r_hats)
    return (
        f"the chains disagree at {over.sum() / over.size:.1%} of the nodes (R-hat is "
        f"{r_hats[worst]:.3g} at node {domain.name(nodes[worst])!r})"
    )


def warn_of(fault: str | None, advice: str, stacklevel: int = 2) -> None:
    """Give the warning of a sampler whose chains have this fault, if there is one."""
    if fault is not None:
        message = f"{fault}, so the draws are unreliable; {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
