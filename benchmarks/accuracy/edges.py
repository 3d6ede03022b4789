"""`interpolate` with found edges beside linear interpolation, and with a guide beside OpenCV."""

import cv2
import numpy as np

import gibbsfield
from benchmarks.harness import Row, data_folder, timed
from tests.gibbsfield.tasks.reference_sets import DISPARITY_SCALES, linear, stereo_scene
from validation.edge_scenes import SCENES, sampled, scene, town
from validation.studies.edge_methods import depth_errors


def _global_smoother(guide, observed):
    smoother = cv2.ximgproc.createFastGlobalSmootherFilter(np.ascontiguousarray(guide), 10, 8)
    sums, weights = (
        smoother.filter(np.float32(a)) for a in (np.nan_to_num(observed), ~np.isnan(observed))
    )
    return np.where(weights > 1e-30, sums / np.maximum(weights, 1e-30), np.nanmean(observed))


def bench_guided():
    ratios, covered = [], []
    for name in (*DISPARITY_SCALES, "ArtL", "Motorcycle"):
        guide, truth = stereo_scene(data_folder(), name)
        observed = sampled(truth, round(0.05 * np.isfinite(truth).sum()))
        seconds, found = timed(lambda: gibbsfield.interpolate(observed, guide=guide), 1)  # noqa: B023
        ours, theirs = (
            depth_errors(s, truth) for s in (found.mean, _global_smoother(guide, observed))
        )
        ratios.append(np.divide(ours, theirs))
        covered.append(
            np.mean(
                (abs(found.mean - truth) < 1.96 * found.std)[
                    np.isnan(observed) & np.isfinite(truth)
                ]
            )
        )
        detail = f"bad pixels {ratios[-1][2]:.2f}; coverage {covered[-1]:.2f}; {seconds:.1f} s"
        yield Row(name, "MSE over the smoother's", ratios[-1][0], detail=detail)
    squared, _, bad = np.exp(np.log(ratios).mean(axis=0))
    yield Row("all six scenes", "MSE over the smoother's", squared, at_most=0.9)
    yield Row("all six scenes", "bad pixels over the smoother's", bad, at_most=0.9)


def _stepped_surfaces():
    for name in SCENES:
        if name != "dense":
            yield name, [(s.truth, s.observed) for s in (scene(name, seed) for seed in range(6))]
    row, column = np.indices((80, 120))
    disc = np.hypot(row - 40, column - 50) < 25
    for name, truth, noise in (
        ("disc on a slope, in millimetres", 1e6 + 20 * column + (900 - 15 * row * 0.5) * disc, 0),
        ("slanting terraces", 1e-3 * ((row + 0.6 * column) // 35) + 1e-5 * row, 1e-5),
        ("town", town(160)[1], 0.02),
    ):
        yield name, [(truth, sampled(truth, truth.size // 5, noise, seed)) for seed in range(2)]


def bench_found_edges():
    for name, cases in _stepped_surfaces():
        errors = [
            [
                abs(found - truth).mean()
                for found in (
                    gibbsfield.interpolate(seen, find_edges=True, std=False).mean,
                    linear(seen),
                )
            ]
            for truth, seen in cases
        ]
        yield Row(
            name, "MAE over linear interpolation's", np.divide(*np.sum(errors, axis=0)), at_most=0.5
        )
    row, column = np.indices((80, 100))
    smooth = [
        np.sin(row / 9) * np.cos(column / 13),
        np.exp(-(np.hypot(row - 30, column - 40) ** 2) / 200),
    ]
    smooth += [gibbsfield.fractal((80, 100), hurst, rng=0).values for hurst in (0.5, 0.9)]
    marked = [
        gibbsfield.interpolate(
            sampled(truth, 1600, noise * truth.std()), find_edges=True, std=False
        ).edges.sum()
        for truth in smooth
        for noise in (0, 0.05)
    ]
    yield Row("eight surfaces without jumps", "pixels marked as edges", sum(marked), at_most=0)
