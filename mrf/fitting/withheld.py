"""Withhold gaps that are shaped like those to be filled, and predict the data in them.

Each tested datum borrows the empty area around one of the targets: in each direction, the data are
hidden as far out as that target has none. So flight lines lose their own line, a raster a void, and
evenly scattered points only themselves. Compare Mila and others (2022), who match distances alone.
"""

from functools import cached_property, partial

import numpy as np

from mrf.domain.cuts import in_sight
from mrf.fitting.surface_model import SurfaceModel, between, nodes_of, nugget, stretch_of
from mrf.fitting.survey import Survey
from mrf.gaussian.neighbourhoods import NEAREST, Neighbourhoods, local_weights
from mrf.typing import Bools, Floats, Ints

_SECTORS = 16
_SAME_GAP = 1.5  # the targets' gaps are like the data's own up to this ratio
_SHY = 0.9  # of an empty area's reach, so that a line at the same distance stays
_LEAST_NEARBY = 0.25  # of the tests: if fewer data lie near targets, all of the map is tested
_BLOCK = 4  # gaps' widths: errors that are farther apart count as independent
_GOLDEN = (5**0.5 - 1) / 2


def spread_sample(size: int, count: int) -> Ints:
    """Up to `count` of `range(size)`, of which every beginning is evenly spread too."""
    lots = np.arange(size) * _GOLDEN % 1
    kept = np.flatnonzero(lots < 1.1 * count / max(size, 1) + 3 / max(size, 1))
    return kept[np.argsort(lots[kept])][:count]


class Layout:
    """A survey's data with their neighbourhoods, under a model's stretches."""

    def __init__(self, survey: Survey, model: SurfaceModel) -> None:
        self.survey, self.stretch, self.axes = survey, stretch_of(model), 2 + model.spherical
        self.points = survey.points
        self.places = self.points * self.stretch
        self.near, self._segments = Neighbourhoods(self.places), survey.segments

    def frames(self, places: Floats) -> Floats:
        """For each place, two unit vectors along the map, as rows."""
        frames = np.zeros((len(places), 2, places.shape[1]))
        if self.axes == 2:
            frames[:, :, :2] = np.eye(2)
            return frames
        east = np.arctan2(places[:, 2], places[:, 1])
        frames[:, 0, 1], frames[:, 0, 2] = -np.sin(east), np.cos(east)
        frames[:, 1, :3] = np.cross(frames[:, 0, :3], places[:, :3] / np.degrees(1))
        return frames

    def lags(self, places: Floats, others: Floats) -> tuple[Floats, Ints]:
        """The distance on the map from each place to its row of `others`, and their sector."""
        lags = others - places[:, None]
        along = lags @ self.frames(places).mT
        turns = np.arctan2(along[..., 1], along[..., 0]) / (2 * np.pi) * _SECTORS
        distances = np.linalg.norm(lags[..., : self.axes], axis=-1)
        return distances, np.floor(turns + 0.5).astype(np.int64) % _SECTORS

    def unseen(self, places: Floats, others: Floats) -> Bools:
        """Which of each place's row of `others` lie across a cut."""
        if not len(self._segments):
            return np.zeros(others.shape[:2], np.bool_)
        return ~in_sight(places, others, self._segments)

    def others(self, data: Ints, count: int, dropped: Bools | None = None) -> Ints:
        """The neighbours of some data, without themselves and those that are `dropped`."""
        places = self.places[data]
        if len(self._segments) or dropped is not None:

            def hidden(near: Ints) -> Bools:
                is_hidden = (near == data[:, None]) | self.unseen(places, self.places[near])
                return np.asarray(is_hidden if dropped is None else is_hidden | dropped[near])

            return self.near.around(places, count, hidden)
        found = self.near.around(places, count + 1)
        found[found == data[:, None]] = -1
        return -np.sort(-found, axis=1)

    def predict(
        self,
        model: SurfaceModel,
        values: Floats,
        data: Ints,
        neighbours: Ints,
        roughness: Floats | float = 1.0,
    ) -> tuple[Floats, Floats]:
        """The errors of kriging some data from their `neighbours`, and their stds."""
        nodes = nodes_of(model, self.points - self.points[0], roughness)
        noise = self.survey.noise(nugget(model, roughness))
        weights, variances = local_weights(
            partial(between, model), nodes, noise, nodes[data], neighbours
        )
        errors = values[data] - np.einsum("ij,ij->i", weights, values[neighbours])
        least = 1e-12 * model.amplitude**2
        return errors, np.sqrt(np.maximum(variances + noise[data] ** 2, least))


def _empty_areas(layout: Layout, targets: Floats) -> tuple[Floats, Ints, Floats]:
    """How far each target has no data in each direction; and the data around, with distances."""
    near = layout.near.around(targets, 3 * NEAREST)
    distances, sectors = layout.lags(targets, layout.places[near])
    distances[near < 0] = np.inf
    reaches = np.full((len(targets), _SECTORS), np.inf)
    np.minimum.at(reaches, (np.arange(len(targets))[:, None], sectors), distances)
    widest = np.where(np.isinf(reaches), 0, reaches).max(axis=1)
    return np.minimum(reaches, widest[:, None]), near, distances


def planned_gaps(layout: Layout, count: int) -> tuple[Ints, Floats]:
    """Up to `count` data to test, and how far the gap of each is to reach in each direction."""
    survey, size = layout.survey, len(layout.places)
    tested = spread_sample(size, count)
    alone = tested, np.zeros((len(tested), _SECTORS))
    if not len(survey.targets):
        return alone

    def spacings(data: Ints) -> Floats:
        places = layout.places[data]
        return np.sort(layout.lags(places, layout.places[layout.near.nearest(places, 7)])[0])

    targets = survey.with_targets(spread_sample(len(survey.targets), len(tested))).target_points
    reaches, near, distances = _empty_areas(layout, targets * layout.stretch)
    gaps = reaches.min(axis=1)
    if np.quantile(gaps, 0.75) <= _SAME_GAP * np.quantile(spacings(tested)[:, 1], 0.75):
        return alone
    lenders = np.arange(len(tested)) % len(gaps)
    # A datum a few gaps from its target has lines of the same direction and spacing.
    away = gaps[lenders] * (2 + 3 * (np.arange(len(tested)) * 2**0.5 % 1))
    nearby = near[lenders, abs(distances[lenders] - away[:, None]).argmin(axis=1)]
    firsts = np.sort(np.unique(nearby, return_index=True)[1])
    if firsts.size >= _LEAST_NEARBY * len(tested):
        tested, lenders = nearby[firsts], lenders[firsts]
    own, gaps = spacings(tested), gaps[lenders, None]
    # Among scattered data, a sector is empty for some way by chance.
    chance = _SECTORS * own[:, -1:] ** 2 / (own.shape[1] - 1)
    squares = np.maximum(reaches[lenders] ** 2 - 2 * chance, gaps**2 - own[:, 1:2] ** 2)
    order = np.argsort(np.arange(len(tested)) * 3**0.5 % 1)
    return tested[order], _SHY * np.sqrt(squares.clip(min=0))[order]


class Gaps:
    """Tested data, each with the area that is withheld around it.

    Attributes
    ----------
    tested : int array
    neighbours : int array
        A row for each, of the data that are left to predict it.
    reaches : array
        A row for each, of how far its gap reaches in each direction.
    """

    def __init__(self, layout: Layout, tested: Ints, reaches: Floats) -> None:
        self.layout, self.tested, self.places = layout, tested, layout.places[tested]
        self.reaches = reaches
        turns = np.arange(_SECTORS) * 2 * np.pi / _SECTORS
        rim = self.reaches[..., None] * np.column_stack([np.cos(turns), np.sin(turns)])
        rim = self.places[:, None] + 1.1 * rim @ layout.frames(self.places)
        found = layout.near.nearest(rim.reshape(-1, rim.shape[-1]), 4).reshape(
            len(tested), _SECTORS, -1
        )
        also = found.swapaxes(1, 2).reshape(len(tested), -1) if self.reaches.any() else None
        self.neighbours = layout.near.around(self.places, NEAREST, self.hides, also)

    def hides(self, data: Ints) -> Bools:
        """Which of a row of data, for each tested datum, are withheld with it."""
        others = self.layout.places[data]
        distances, sectors = self.layout.lags(self.places, others)
        is_inside = distances < np.take_along_axis(self.reaches, sectors, 1)
        return np.asarray(
            is_inside | (data == self.tested[:, None]) | self.layout.unseen(self.places, others)
        )

    def standard_error(self, scores: Floats) -> float:
        """That of the mean of a score for each tested datum; gaps that overlap err together."""
        side = _BLOCK * self.width if self.reaches.any() else 0.0
        cells = np.floor(self.places / side) if side else self.tested[:, None]
        blocks = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        return float(np.linalg.norm(np.bincount(blocks, scores - scores.mean())) / len(scores))

    @cached_property
    def width(self) -> float:
        """The usual distance from a tested datum to the nearest that is left."""
        distances = self.layout.lags(self.places, self.layout.places[self.neighbours])[0]
        nearest = np.where(self.neighbours < 0, np.inf, distances).min(axis=1)
        return float(np.quantile(np.append(nearest[np.isfinite(nearest)], 0), 0.75))

    @property
    def kind(self) -> str:
        """The gaps, in a word."""
        if self.reaches.any(axis=1).mean() < 0.25:
            return "single points"
        if self.layout.survey.is_raster:
            return "voids"
        layout = self.layout
        lags = layout.places[layout.near.nearest(self.places, 6)] - self.places[:, None]
        sizes = np.linalg.svd(lags, compute_uv=False)
        return "lines" if np.median(sizes[:, 1] < 0.3 * sizes[:, 0]) > 0.5 else "blocks"
