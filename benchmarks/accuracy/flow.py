"""End-point errors of `flow`, beside OpenCV's DIS, and with many noisy frames beside two."""

import cv2
import numpy as np

import gibbsfield
from benchmarks.harness import Row, data_folder, timed
from gibbsfield import formats

_MEDIUM = cv2.DISOPTICAL_FLOW_PRESET_MEDIUM


def _end_point_error(found, truth):
    return np.nanmean(np.linalg.norm(found - truth, axis=-1))


def bench_two_frames():
    for name in ("RubberWhale", "Dimetrodon", "Venus"):
        folder = data_folder() / "flow" / name
        paths, truth = (
            [folder / f"frame{n}.png" for n in (10, 11)],
            formats.read_flo(folder / "flow10.flo"),
        )
        frames = [formats.read_image(path) for path in paths]
        greys = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in paths]
        seconds, found = timed(lambda frames=frames: gibbsfield.flow(frames), 2)
        known = ~np.isnan(truth)
        covered = np.mean((abs(found.mean - truth) < 1.96 * found.std)[known])
        ours, dis = _end_point_error(found.mean, truth), cv2.DISOpticalFlow_create(_MEDIUM)
        for preset, scale in (("medium preset", dis.getFinestScale()), ("finest scale", 0)):
            dis.setFinestScale(scale)
            peer, flow = timed(lambda dis=dis, greys=greys: dis.calc(*greys, None))
            theirs = _end_point_error(flow, truth)
            detail = f"{ours:.3f} and {theirs:.3f} px; coverage {covered:.2f}; "
            detail += f"{seconds:.2f} and {peer:.3f} s"
            yield Row(name, f"error over DIS's, {preset}", ours / theirs, at_most=1, detail=detail)


def bench_many_noisy_frames():
    sequences = {
        "Yosemite": ([f"yos{n:02}.tif" for n in range(2, 11)], "flow09.flo"),
        "RubberWhale": ([f"frame{n:02}.png" for n in range(7, 12)], "flow10.flo"),
    }
    for name, (files, answer) in sequences.items():
        folder = data_folder() / "flow" / name
        clean, truth = (
            np.array([formats.read_image(folder / f) for f in files]),
            formats.read_flo(folder / answer),
        )
        if name == "Yosemite":
            truth[truth[..., 0] == 2] = np.nan  # the sky has no true flow
        for levels in (5, 10, 20):
            noisy = clean + np.random.default_rng(0).normal(0, levels / 255, clean.shape)
            many, two = (
                _end_point_error(gibbsfield.flow(f).mean, truth) for f in (noisy, noisy[-2:])
            )
            job, detail = (
                f"{name}, noise of {levels} grey levels",
                f"{many:.3f} px and {two:.3f} px",
            )
            yield Row(
                job, f"error of {len(files)} frames over 2", many / two, at_most=0.85, detail=detail
            )
