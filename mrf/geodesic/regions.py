"""Regions: Voronoi cells merged where one plane explains them, but never across a segment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, as_cuts
from mrf.errors import InputError
from mrf.geodesic.merging import borders_of, merge_greedily
from mrf.geodesic.metric import Metric, scaled_guide
from mrf.geodesic.plane_sums import heights, moments_of, planes_of
from mrf.geodesic.planes import Planes, pooled_moments
from mrf.geodesic.samples import pixels_of
from mrf.runtime.extras import import_extra
from mrf.typing import Bools, Floats, Graph, Ints


@dataclass(frozen=True, repr=False)
class Regions:
    """A partition of the image into planar regions.

    Attributes
    ----------
    labels : (rows, columns) array
        Each pixel's region, counted from 0; -1 where no sample is reached.
    coefficients : (regions, 3) array
        (a, b, c) of each region's plane ``a row + b column + c``.
    sample_labels : (n,) array
        Each sample's region.
    planes : Planes
        The stage that was merged.
    """

    labels: Ints
    coefficients: Floats
    sample_labels: Ints
    planes: Planes

    def surface(self, *, clamp: bool = True) -> Floats:
        """The piecewise affine surface. `clamp` is as in `Planes.surface`."""
        return self.planes.paint(self.coefficients[self.sample_labels], clamp)

    @property
    def graph(self) -> Graph:
        """Touching regions as a networkx graph.

        Nodes carry `plane`, `pixels` and `samples`; edges carry the border's `length` in pixels.
        """
        import networkx as nx

        pixels = np.bincount(self.labels[self.labels >= 0])
        samples = np.bincount(self.sample_labels)
        graph = nx.Graph()
        for label, plane in enumerate(self.coefficients.tolist()):
            graph.add_node(
                label, plane=tuple(plane), pixels=int(pixels[label]), samples=int(samples[label])
            )
        pairs, lengths = borders_of(self.labels)
        for (first, second), length in zip(pairs.tolist(), lengths, strict=True):
            graph.add_edge(first, second, length=int(length))
        return graph

    def __repr__(self) -> str:
        return f"Regions({len(self.coefficients)} from {len(self.sample_labels)} samples)"


def merge_regions(
    planes: Planes,
    metric: Metric,
    tolerance: float,
    *,
    segments: Lines | None = None,
    printed: bool = False,
) -> Regions:
    """Merge Voronoi cells greedily (Facciolo and Caselles 2009, section 4).

    The next merge is the one with the least ``(E(A + B) - E(A) - E(B)) / length`` (eq. 7). E sums
    the squared differences, at a region's samples, between its plane and the cells' own planes.
    The length of a border weighs each step by ``exp(-contrast ** 2 / variance of the guide)``.

    Parameters
    ----------
    planes : Planes
    metric : Metric
        Its hard edges, like `segments`, are never merged across.
    tolerance : float
        Merging stops when a merged region's mean squared error would pass this: use the
        variance of the noise.
    segments : (m, 2, 2) array, list of polylines or EdgeMask, optional
        Two regions with a segment anywhere on their border are never merged. A segment counts
        where it parts two cells' pixels, or passes between their samples. See `detect_segments`.
    printed : bool
        Use the paper's rules: refit a region to its samples' whole neighbourhoods, not only the
        inliers (eq. 6), and compare the sum of squared errors with `tolerance`, not the mean.

    Returns
    -------
    Regions

    Raises
    ------
    InputError
        If the planes were not made on the metric's grid.
    """
    tolerance = checks.positive("tolerance", tolerance)
    cells, points = planes.cells, planes.points
    if cells.shape != metric.shape:
        raise InputError(f"the planes are on {cells.shape} pixels, the metric on {metric.shape}")
    cell_of = cells[pixels_of(points[:, :2], metric.shape)]  # samples may share a pixel
    chosen = planes.neighbours >= 0 if printed else planes.inliers
    fitted = pooled_moments(points, planes.neighbours, chosen, cell_of)
    smoothed = np.column_stack([points[:, :2], heights(planes.coefficients, points)])
    judged = moments_of(cell_of, len(points), smoothed)

    variance = np.nanvar(metric.guide, axis=(0, 1)).mean() or 1
    tiny = np.finfo(float).eps
    steps = [
        np.where(np.isinf(contrast), -np.inf, np.exp(-(contrast**2) / variance) + tiny)
        for contrast in metric.contrasts
    ]
    if (cuts := as_cuts("segments", segments, metric.shape)) is not None:
        _bar_segments(steps, cuts.crossed, cells, points[:, :2])
    merged, moments = merge_greedily(
        borders_of(cells, *steps), fitted, judged, tolerance=tolerance, summed=printed
    )
    used, sample_labels = np.unique(merged[cell_of], return_inverse=True)
    labels = np.where(cells < 0, -1, sample_labels[cells])
    return Regions(labels, planes_of(moments[used]), sample_labels, planes)


def _bar_segments(steps: list[Floats], cut: tuple[Bools, ...], cells: Ints, sites: Floats) -> None:
    """Bar each step between two cells if a segment cuts the way from one's sample to the other's.

    A detected segment may miss the cells' border by a pixel, so the border alone is not enough.
    """
    site_pixels = np.column_stack(pixels_of(sites, cells.shape))
    for axis, step in enumerate(steps):
        near = np.argwhere(np.diff(cells, axis=axis) != 0)
        far = near + np.eye(2, dtype=int)[axis]
        barred = cut[axis][tuple(near.T)]
        for end in (near, far):
            barred |= _way_is_cut(end, site_pixels[cells[tuple(end.T)]], cut)
        step[tuple(near[barred].T)] = -np.inf


def _way_is_cut(starts: Ints, ends: Ints, cut: tuple[Bools, ...]) -> Bools:
    """Whether a staircase from each start to its end takes a cut step."""
    at, crossed = starts.copy(), np.zeros(len(starts), bool)
    walking = np.flatnonzero((at != ends).any(axis=1))
    while len(walking):
        left = ends[walking] - at[walking]
        along = np.abs(left).argmax(axis=1)
        for axis in (0, 1):
            movers, forward = walking[along == axis], left[along == axis, axis] > 0
            at[movers[~forward], axis] -= 1
            crossed[movers] |= cut[axis][tuple(at[movers].T)]
            at[movers[forward], axis] += 1
        walking = walking[(at[walking] != ends[walking]).any(axis=1)]
    return crossed


def detect_segments(guide: ArrayLike, *, min_length: float = 10) -> Floats:
    """Find straight edges with OpenCV's line segment detector (Grompone von Gioi and others).

    Parameters
    ----------
    guide : image
    min_length : float
        In pixels.

    Returns
    -------
    (m, 2, 2) array
        The two ends of each segment, as (row, column).

    Raises
    ------
    MissingExtraError
        Without the `segments` extra.
    """
    cv2 = import_extra("cv2", "segments", "detecting line segments")
    grey = scaled_guide(guide).mean(axis=2)
    grey = np.rint(255 * np.nan_to_num(grey, nan=np.nanmean(grey))).astype(np.uint8)
    found = cv2.createLineSegmentDetector().detect(grey)[0]
    ends = np.zeros((0, 4)) if found is None else np.asarray(found, float)
    segments: Floats = ends.reshape(-1, 2, 2)[..., ::-1]
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    return np.asarray(segments[lengths >= checks.positive("min_length", min_length, or_zero=True)])
