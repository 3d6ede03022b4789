"""Hypothesis strategies for state-space models of every kind that `filters.Model` takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from hypothesis import strategies as st

import filters
import mrf
from mrf.checks import choice
from mrf.typing import Floats
from validation.strategies.gmrfs import generators, units

PRIORS = ("proper", "partial", "none")
TRANSITIONS = ("full", "identity", "singular", "zero")
NOISES = (
    "covariance",
    "diagonal",
    "precision",
    "deficient",
    "zero",
    "singular precision",
    "tall B",
    "wide B",
    "singular B",
)
SENSORS = ("covariance", "diagonal", "precision", "singular precision", "exact")
_SHAPES = ((1,), (2,), (3,), (4,), (5,), (2, 2), (2, 3), (2, 2, 2), (3, 4), (2, 2, 1, 2))


def _matrix(rows: int, columns: int, rng: np.random.Generator, rank: int | None = None) -> Floats:
    """A full matrix whose singular values are zero or near one."""
    rank = min(rows, columns) if rank is None else rank
    left, right = (np.linalg.qr(rng.normal(size=(k, k)))[0][:, :rank] for k in (rows, columns))
    return np.asarray(left * rng.uniform(0.6, 1.3, rank) @ right.T)


def _gram(size: int, rng: np.random.Generator, singular: bool = False) -> Floats:
    root = _matrix(size, size, rng, int(rng.integers(size // 2, size)) if singular else size)
    return np.asarray(root @ root.T)


def _noise(kind: str, size: int, unit: float, rng: np.random.Generator) -> dict[str, Any]:
    if kind.endswith("precision"):
        return {"precision": _gram(size, rng, kind != "precision") / unit**2}
    if kind in ("diagonal", "zero"):
        return {"covariance": rng.uniform(0.3, 2, size) * unit**2 * (kind != "zero")}
    return {"covariance": _gram(size, rng, kind == "deficient") * unit**2}


def _field(
    shape: tuple[int, ...], kind: str, unit: float, rng: np.random.Generator
) -> mrf.GaussianField:
    size = int(np.prod(shape))
    precision = _gram(size, rng, kind == "partial") * (kind != "none")
    return mrf.GaussianField(precision / unit**2, precision @ rng.normal(1, 1, size) / unit, shape)


def _dynamics(
    size: int, transition: str, noise: str, unit: float, rng: np.random.Generator
) -> filters.Dynamics:
    rank = {"singular": size - 1, "zero": 0}.get(transition, size)
    A = np.eye(size) if transition == "identity" else _matrix(size, size, rng, rank)
    offset = unit * rng.normal(size=size) if rng.random() < 0.5 else None
    if not noise.endswith("B"):
        return filters.Dynamics(A, offset=offset, **_noise(noise, size, unit, rng))
    rows = {"tall B": size + 2, "wide B": max(1, size - 1)}.get(noise, size)
    B = _matrix(rows, size, rng, size - 1 if noise == "singular B" else None)
    form = str(rng.choice(["covariance", "diagonal", "precision"]))
    return filters.Dynamics(A, offset=offset, B=B, **_noise(form, rows, unit, rng))


def _observation(
    size: int, sensor: str, gaps: bool, unit: float, own_unit: float, rng: np.random.Generator
) -> filters.Observation | None:
    if gaps and rng.random() < 0.2:
        return None
    count = int(rng.integers(1, size + 3))
    y = own_unit * rng.normal(1, 2, count)
    y[gaps & (rng.random(count) < 0.3)] = np.nan
    noise = _noise(sensor, count, own_unit, rng)
    if sensor == "exact":
        noise["covariance"][0] = noise["covariance"][:, 0] = 0
    return filters.Observation(_matrix(count, size, rng) * own_unit / unit, y, **noise)


@st.composite
def state_space_models(
    draw: st.DrawFn,
    max_states: int = 6,
    max_frames: int = 5,
    *,
    priors: Sequence[str] = PRIORS,
    transitions: Sequence[str] = TRANSITIONS,
    noises: Sequence[str] = NOISES,
    sensors: Sequence[str] = SENSORS,
    gaps: bool = True,
    coherence: bool = True,
    decades: int = 8,
) -> filters.Model:
    """Small well-conditioned models, whose matrices are full and whose ranks are clear-cut.

    Some leave states undetermined at some frames. Each list narrows the kinds drawn.

    Parameters
    ----------
    max_states, max_frames : int
    priors : of "proper", "partial", "none"
    transitions : of "full", "identity", "singular", "zero"
    noises : of "covariance", "diagonal", "precision", "deficient", "zero", "singular precision"
        Or of "tall B", "wide B" and "singular B".
    sensors : of "covariance", "diagonal", "precision", "singular precision", "exact"
        "exact" has one noise-free entry a frame, unless the process noise is singular.
    gaps, coherence : bool
        Whether frames and entries may be missing, and whether there may be a coherence term.
    decades : int
        The units of states and of measurements lie within this many powers of ten of one.

    Returns
    -------
    Hypothesis strategy of `filters.Model`
    """

    def kind(name: str, chosen: Sequence[str], known: Sequence[str]) -> str:
        return choice(f"each of {name}", draw(st.sampled_from(chosen)), known)

    shape = draw(st.sampled_from([shape for shape in _SHAPES if np.prod(shape) <= max_states]))
    size, frames = int(np.prod(shape)), draw(st.integers(1, max_frames))
    rng, unit, own_unit = draw(generators), draw(units(decades)), draw(units(decades))
    steps = [
        (kind("transitions", transitions, TRANSITIONS), kind("noises", noises, NOISES))
        for _ in range(frames - 1 if draw(st.booleans()) else 1)
    ]
    dynamics = [_dynamics(size, transition, noise, unit, rng) for transition, noise in steps]
    sensor = kind("sensors", sensors, SENSORS)
    if sensor == "exact" and any(noise in ("zero", "deficient") for _, noise in steps):
        sensor = "covariance"  # two exact statements about one state would contradict
    gaps, coherence = gaps and draw(st.booleans()), coherence and draw(st.booleans())
    return filters.Model(
        _field(shape, kind("priors", priors, PRIORS), unit, rng),
        dynamics[0] if len(dynamics) == 1 else dynamics,
        [_observation(size, sensor, gaps, unit, own_unit, rng) for _ in range(frames)],
        _field(shape, "partial", unit, rng) if coherence else None,
    )
