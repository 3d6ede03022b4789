import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrf import geodesic
from mrf.errors import (
    InputError,
)
from mrf.geodesic.merging import borders_of, merge_greedily
from mrf.geodesic.plane_sums import moments_of

ROW, COLUMN = np.indices((30, 40))
LEFT = COLUMN < 20
TWO_PLANES = np.where(LEFT, 0.1 * ROW, 5 - 0.05 * COLUMN)
SITES = np.argwhere(np.random.default_rng(0).random(LEFT.shape) < 0.15)


def neighbours(guide):
    metric = geodesic.Metric(guide)
    return metric, geodesic.nearest_samples(metric, SITES, 15)


def least_squares(points):
    design = np.column_stack([points[:, :2], np.ones(len(points))])
    plane = np.linalg.lstsq(design, points[:, 2])[0]
    return plane, np.sum((design @ plane - points[:, 2]) ** 2)


def test_planes_are_the_least_squares_fits_far_from_the_origin():
    _, near = neighbours(LEFT)
    values = np.random.default_rng(1).normal(size=len(SITES))
    planes = geodesic.fit_planes(near, 1e6 + values)
    for own, chosen in zip(planes.coefficients, planes.neighbours, strict=True):
        expected, _ = least_squares(np.column_stack([SITES, values])[chosen])
        np.testing.assert_allclose(own - [0, 0, 1e6], expected, atol=1e-6)


def test_the_slope_across_collinear_samples_is_zero():
    near = geodesic.nearest_samples(geodesic.Metric(np.zeros((3, 3))), [(1, 0), (1, 1), (1, 2)])
    surface = geodesic.fit_planes(near, [1, 2, 3]).surface()
    np.testing.assert_allclose(surface, [[1, 2, 3]] * 3, atol=1e-8)


def test_ransac_keeps_to_its_side_of_a_jump_that_the_guide_does_not_show():
    _, near = neighbours(np.zeros(LEFT.shape))
    values, side = TWO_PLANES[*SITES.T], LEFT[*SITES.T]
    planes = geodesic.ransac_planes(near, values, 1e-3, rng=0)
    assert np.mean(planes.inliers & (side[planes.neighbours] != side[:, None])) < 0.002
    printed = geodesic.ransac_planes(near, values, 1e-3, printed=True, rng=0)
    assert printed.inliers[:, :3].all()
    errors = [np.abs(fit.surface() - TWO_PLANES).mean() for fit in (planes, printed)]
    assert (
        errors[0]
        < errors[1]
        < np.abs(geodesic.fit_planes(near, values).surface() - TWO_PLANES).mean()
    )


def test_merging_recovers_two_noisy_planes():
    metric, near = neighbours(LEFT)
    values = TWO_PLANES[*SITES.T] + np.random.default_rng(2).normal(0, 0.05, len(SITES))
    planes = geodesic.ransac_planes(near, values, 0.15, rng=0)
    regions = geodesic.merge_regions(planes, metric, 0.05**2)

    np.testing.assert_array_equal(regions.labels == regions.labels[0, 0], LEFT)
    assert list(regions.graph.edges(data="length")) == [(0, 1, 30)]
    assert dict(regions.graph.nodes(data="pixels")) == {0: 600, 1: 600}
    errors = [np.abs(fit.surface(clamp=False) - TWO_PLANES).mean() for fit in (regions, planes)]
    assert errors[0] < 0.6 * errors[1]
    printed = geodesic.merge_regions(planes, metric, 0.05**2, printed=True)
    assert len(printed.graph) > 2  # a sum of errors reaches the tolerance sooner than their mean


@pytest.mark.parametrize("segment", [[(-1, 19.5), (30, 19.5)], [(5, 8), (22, 31)]])
def test_no_region_lies_on_both_sides_of_a_segment(segment):
    metric, near = neighbours(np.zeros(LEFT.shape))
    planes = geodesic.fit_planes(near, np.ones(len(SITES)))
    assert len(geodesic.merge_regions(planes, metric, 1).graph) == 1
    labels = geodesic.merge_regions(planes, metric, 1, segments=[segment]).sample_labels

    start, along = np.array(segment[0]), np.subtract(*segment[::-1])
    progress = (SITES - start) @ along / (along @ along)
    offset = (SITES - start) @ [-along[1], along[0]] / np.hypot(*along)
    beside = (np.abs(progress - 0.5) < 0.4) & (np.abs(offset) < 2)
    assert not set(labels[beside & (offset > 0)]) & set(labels[beside & (offset < 0)])


@given(st.integers(0, 2**32), st.sampled_from([1.0, 3.0, np.inf]))
def test_merging_follows_the_plain_greedy_rule(seed, price):
    rng = np.random.default_rng(seed)
    labels = np.arange(9).reshape(3, 3)
    steps = [rng.choice([0.5, 1, 2, -np.inf], shape) for shape in ((2, 3), (3, 2))]
    groups, points = np.repeat(np.arange(9), 4), rng.normal(size=(36, 3))
    moments = moments_of(groups, 9, points)
    merged, _ = merge_greedily(borders_of(labels, *steps), moments, moments, price=price)

    def ratio(a, b):
        length = sum(
            step[(np.minimum(one, other) == a) & (np.maximum(one, other) == b)].sum()
            for step, one, other in zip(
                steps, (labels[1:], labels[:, 1:]), (labels[:-1], labels[:, :-1]), strict=True
            )
        )
        errors = [
            least_squares(points[np.isin(labels.ravel()[groups], part)])[1]
            for part in ([a, b], a, b)
        ]
        return (errors[0] - errors[1] - errors[2]) / length if length > 0 else np.inf

    while ratios := [(ratio(a, b), a, b) for a, b in itertools.combinations(np.unique(labels), 2)]:
        least, a, b = min(ratios)
        if least >= price:
            break
        labels[labels == b] = a
    np.testing.assert_array_equal(merged == merged[:, None], labels.ravel() == labels.reshape(9, 1))


def test_the_detector_gives_rows_and_columns():
    pytest.importorskip("cv2")
    (segment,) = geodesic.detect_segments(LEFT)
    np.testing.assert_allclose(segment[:, 1], 19.5, atol=0.3)
    assert np.ptp(segment[:, 0]) > 25
    assert geodesic.detect_segments(np.zeros((9, 9))).shape == (0, 2, 2)


def test_the_guide_field_has_the_stated_energy():
    guide, labels = np.array([[0, 1, 1, 255]]), [[0, 0, 1, 1]]
    field = geodesic.guide_field(geodesic.Metric(guide), labels, weight=4)
    links = (np.exp([-0.5, 0, -127]) + 1e-4) * [1, 0.1, 1]
    assert field.energy([[0, 1, 3, 6]]) == pytest.approx(2 * links @ [1, 4, 9])


def test_stages_on_different_grids_are_refused():
    metric, near = neighbours(LEFT)
    planes = geodesic.fit_planes(near, np.ones(len(SITES)))
    with pytest.raises(InputError, match="the metric on"):
        geodesic.merge_regions(planes, geodesic.Metric(LEFT.T), 1)
    with pytest.raises(InputError, match="regions has shape"):
        geodesic.guide_field(metric, LEFT.T)
    with pytest.raises(InputError, match="guide must have shape"):
        geodesic.Metric([1, 2])
    with pytest.raises(InputError, match="sites must have shape"):
        geodesic.nearest_samples(metric, [1, 2])
