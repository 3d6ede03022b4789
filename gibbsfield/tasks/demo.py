"""The tour that `gibbsfield demo` gives: a real terrain rebuilt, sampled, tracked and checked."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import filters
import mrf
import samplers
import validation
from gibbsfield import plots
from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.tasks.interpolate import interpolate
from mrf.typing import Floats
from validation.measures import mean_error, std_error

_SHARE_SEEN = 0.02
_NOISE = 2.0  # metres
_PIECE = 24
_FRAMES = 16
_DRIFT = 1  # cell a frame, down and to the right
_DRAWS = 500

Tell = Callable[[str], None]


def _terrain() -> Floats:
    from matplotlib import cbook

    return np.array(cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"], float)  # type: ignore[index]


def _prior(shape: tuple[int, ...], scale: float) -> mrf.GaussianField:
    return mrf.thin_plate(shape, 1 / scale**2, 0.05 / scale**2)


def _observed(prior: mrf.GaussianField, seen: Floats, noise: float = _NOISE) -> mrf.GaussianField:
    sites = np.argwhere(~np.isnan(seen))
    return prior.observe(sites, seen[*sites.T], noise)


def _fitted_scale(seen: Floats) -> float:
    """The prior's scale at which the error bars fit a tenth of the data, left out."""
    tested = ~np.isnan(seen) & (np.cumsum(~np.isnan(seen)).reshape(seen.shape) % 10 == 0)
    field = _observed(_prior(seen.shape, 1.0), np.where(tested, np.nan, seen), 0.1)
    std = field.std()[tested]
    return float(np.sqrt(np.mean(((field.mean() - seen)[tested] / std) ** 2)))


def _rebuild(truth: Floats, folder: Path, rng: np.random.Generator, tell: Tell) -> float:
    seen = np.where(rng.random(truth.shape) < _SHARE_SEEN, truth, np.nan)
    found, hidden = interpolate(seen, draws=2, rng=rng), np.isnan(seen)
    mean, std, draws = found.mean, found.std, found.draws
    assert std is not None
    assert draws is not None
    errors = (mean - truth)[hidden]
    tell(
        f"1. Jacksboro terrain, {truth.shape[0]} x {truth.shape[1]} cells, {hidden.mean():.0%} "
        "hidden.\n"
        f"   The mean is off by {np.sqrt(np.mean(errors**2)):.0f} m, of {np.ptp(truth):.0f} m of "
        f"relief; 95% intervals hold {np.mean(abs(errors) < 1.96 * std[hidden]):.1%} of the "
        "hidden cells."
    )
    figure, axes = plots.panels(2, 3, (4.4, 3.5))
    limits = truth.min(), truth.max()
    shown = {
        "the truth": truth,
        "the mean": mean,
        "a fractal draw": draws[0],
        "another draw": draws[1],
    }
    for ax, (title, heights) in zip(
        [axes[0], axes[2], axes[4], axes[5]], shown.items(), strict=True
    ):
        plots.relief(heights, ax=ax, title=title, label="metres", limits=limits, exaggeration=0.02)
    dots = ndimage.maximum_filter(np.nan_to_num(seen), 3)  # a single cell would not show
    dots[dots == 0] = np.nan
    plots.relief(
        dots,
        ax=axes[1],
        title="the 2% that are seen",
        label="metres",
        limits=limits,
        exaggeration=1e-9,
    )
    plots.error_map(std, ax=axes[3], title="the standard deviation", label="metres")
    for ax in axes:
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    plots.save(figure, folder / "terrain.png", dpi=90)
    return _fitted_scale(seen[100:220, 100:220])  # about the piece that the other steps take


def _check_samplers(piece: Floats, scale: float, rng: np.random.Generator, tell: Tell) -> None:
    seen = np.full(piece.shape, np.nan)
    seen[2::7, 2::7] = piece[2::7, 2::7]
    field = _observed(_prior(piece.shape, scale), seen)
    answers: dict[str, object] = {"sparse Cholesky": field}
    for sampler in (samplers.direct, samplers.multigrid, samplers.gibbs, samplers.metropolis):
        answers[f"{2 * _DRAWS:,} {sampler.__name__} draws"] = sampler(field, _DRAWS, rng=rng)
    tell(
        f"2. A {_PIECE} x {_PIECE} piece, against the dense answer.\n"
        f"{_errors(answers, validation.exact(field))}"
    )


def _errors(answers: dict[str, object], exact: object) -> str:
    lines = [f"   {'':<26}{'mean off by':>16}{'worst error bar':>18}"]
    for name, found in answers.items():
        off, spread = np.max(mean_error(found, exact)), np.max(std_error(found, exact))
        lines.append(f"   {name:<26}{f'{off:.2g} std':>16}{f'{100 * spread:.2g}%':>18}")
    return "\n".join(lines)


def _track(
    terrain: Floats, scale: float, folder: Path, rng: np.random.Generator, tell: Tell
) -> None:
    starts = 150 - _DRIFT * np.arange(_FRAMES)
    truth = np.array([terrain[at : at + _PIECE, at : at + _PIECE] for at in starts])
    seen = np.where(
        rng.random(truth.shape) < 0.05, truth + rng.normal(0, _NOISE, truth.shape), np.nan
    )
    shape, entering = truth.shape[1:], np.minimum(*np.indices(truth.shape[1:])) < _DRIFT
    # New ground enters at two borders, and only its own smoothness says anything about it.
    dynamics = filters.Dynamics(
        filters.shift(shape, _DRIFT), np.where(entering, 3 * scale, 0.2 * scale) ** 2
    )
    observations = [filters.Observation(None, frame, _NOISE**2) for frame in seen]
    model = filters.Model(filters.no_prior(shape), dynamics, observations, _prior(shape, 3 * scale))
    exact, sparse = (
        filters.run(model, method) for method in (filters.Information(), filters.SparseKL())
    )
    alone = _observed(_prior(shape, scale), seen[-1]).mean()
    filtered, single = (
        np.sqrt(np.mean((found - truth[-1]) ** 2)) for found in (exact.mean[-1], alone)
    )
    tell(
        f"3. The piece drifts for {_FRAMES} frames, with 5% seen in each.\n"
        f"   The last frame is off by {filtered:.0f} m when filtered, and by {single:.0f} m from "
        "its own data alone.\n"
        "   Against the exact filter, at the worst frame:\n"
        f"{_errors({'SparseKL': sparse}, exact)}"
    )
    figure, axes = plots.panels(1, 4, (3.4, 2.9))
    shown = {
        "seen in the last frame": seen[-1],
        "from that alone": alone,
        "filtered": exact.mean[-1],
        "the truth": truth[-1],
    }
    for ax, (title, heights) in zip(axes, shown.items(), strict=True):
        plots.error_map(
            heights,
            ax=ax,
            title=title,
            label="",
            limits=(truth[-1].min(), truth[-1].max()),
            cmap="viridis",
        )
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
    plots.save(figure, folder / "track.png", dpi=90)


def demo(folder: PathLike, seed: int = 0, tell: Tell = print) -> None:
    """Run the tour, telling its results as they come, and save its pictures in `folder`."""
    terrain, rng = _terrain(), np.random.default_rng(seed)
    with staged_outputs() as stage:
        staged = stage.folder(folder)
        scale = _rebuild(terrain, staged, rng, tell)
        _check_samplers(terrain[150 : 150 + _PIECE, 150 : 150 + _PIECE], scale, rng, tell)
        _track(terrain, scale, staged, rng, tell)
    tell(f"The pictures are {Path(folder, 'terrain.png')} and {Path(folder, 'track.png')}.")
