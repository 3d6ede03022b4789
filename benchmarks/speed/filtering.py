"""The filters beside FilterPy and statsmodels, and the growth of the sparse ones."""

import time
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np

import filters
from benchmarks.harness import Row, growth_rows, peak_bytes, require_agreement, timed
from benchmarks.release import now_and_released
from filters.kl import beliefs
from filters.kl.additions import Addition
from filters.kl.covariances import Covariance
from filters.kl.self_check import Twins
from validation.problems import SETTINGS, cone_problem

_MOVING_PLATE = SETTINGS["P2"]._replace(share_seen=0.3)


def _filterpy(mean, covariance, A, Q, measurements):
    """The means and variances of each frame; a measurement is (C, R, y)."""
    from filterpy.kalman import KalmanFilter

    kalman = KalmanFilter(len(mean), len(measurements[0][2]))
    kalman.x, kalman.P, kalman.F, kalman.Q = mean.copy(), covariance.copy(), A, Q
    means, variances = [], []
    for frame, (C, R, y) in enumerate(measurements):
        if frame:
            kalman.predict()
        kalman.dim_z = len(y)
        kalman.update(y, R, C)
        means.append(kalman.x.copy())
        variances.append(kalman.P.diagonal().copy())
    return np.array(means), np.array(variances)


def _dense_problem(states, seen, frames):
    rng = np.random.default_rng(0)
    A = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    Q, R = (np.cov(rng.normal(size=(size, 3 * size))) for size in (states, seen))
    return A, Q, rng.normal(size=(seen, states)) / states**0.5, R, rng.normal(size=(frames, seen))


def _beside_filterpy(job, problem, at_least):
    A, Q, C, R, ys = problem
    mean, covariance = np.zeros(len(A)), np.eye(len(A))

    def ours():
        observations = [filters.Observation(C, y, R) for y in ys]
        return filters.run(
            filters.Model(filters.prior(mean, covariance), filters.Dynamics(A, Q), observations)
        )

    ours()
    seconds, track = timed(ours)
    peer, (means, variances) = timed(
        lambda: _filterpy(mean, covariance, A, Q, [(C, R, y) for y in ys])
    )
    require_agreement(track.mean, means, 1e-8, job)
    require_agreement(track.std**2, variances, 1e-8, job)
    detail = f"{seconds:.3g} s and {peer:.3g} s"
    return (
        Row(job, "times faster than FilterPy", peer / seconds, at_least, detail=detail),
        seconds,
        track,
    )


def bench_exact():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    yield _beside_filterpy("exact filter, 1,024 dense states", _dense_problem(1024, 300, 20), 1)[0]
    job, problem = "exact filter, 4 states, 10,000 steps", _dense_problem(4, 2, 10_000)
    row, seconds, track = _beside_filterpy(job, problem, 2)
    yield row

    def theirs():
        A, Q, C, R, ys = problem
        kalman = KalmanFilter(
            2, 4, design=C, obs_cov=R, transition=A, selection=np.eye(4), state_cov=Q, tolerance=0
        )
        kalman.bind(ys)
        kalman.initialize_known(np.zeros(4), np.eye(4))
        return kalman.filter().filtered_state.T

    peer, means = timed(theirs)
    require_agreement(track.mean, means, 1e-8, job)
    yield Row(job, "times faster than statsmodels", peer / seconds, detail=f"{peer:.3g} s")


def bench_many_series():
    import simdkalman
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    A, Q, C, R, ys = _dense_problem(4, 2, 100_000)
    rng, start = np.random.default_rng(1), (np.zeros(4), np.eye(4))

    def ours(y):
        return filters.run_many(filters.prior(*start), filters.Dynamics(A, Q), C, y, covariance=R)

    def statsmodels(y):
        kalman = KalmanFilter(
            2, 4, design=C, obs_cov=R, transition=A, selection=np.eye(4), state_cov=Q
        )
        kalman.bind(y[0])
        kalman.initialize_known(*start)
        return kalman.filter().filtered_state.T

    def simd(y):
        options = {"filtered": True, "smoothed": False, "observations": False}
        return (
            simdkalman.KalmanFilter(A, Q, C, R)
            .compute(y, 0, *start, **options)
            .filtered.states.mean
        )

    # simdkalman drops a frame with any gap, so its gaps are whole frames.
    for peer, shape, gaps in ((statsmodels, (1, 10_000), 2), (simd, (1000, 100), 1)):
        y = ys[: np.prod(shape)].reshape(*shape, 2)
        y = np.where(rng.random((*shape, gaps)) < 0.1, np.nan, y)
        ours(y)
        (seconds, found), (theirs, means) = (timed(lambda f=f, y=y: f(y), 9) for f in (ours, peer))
        job = "run_many, {:,} series of {:,} steps, 4 states, 10% gaps".format(*shape)
        require_agreement(found.mean, means, 1e-8, job)
        detail = f"{1e3 * seconds:.1f} and {1e3 * theirs:.1f} ms"
        name = "statsmodels" if peer is statsmodels else "simdkalman"
        yield Row(job, f"times faster than {name}", theirs / seconds, 1.5, detail=detail)


def _seconds_of_each_frame(model, method):
    times, began = [], time.perf_counter()
    for field in filters.stream(model, method):
        moments = field.mean(), field.std()
        del field
        times.append(time.perf_counter() - began)
        began = time.perf_counter()
    return times, moments


def bench_sparse_kl():
    model = cone_problem(_MOVING_PLATE, 64, 8, rng=0)[1]
    filters.run(model)
    seconds, track = timed(lambda: filters.run(model, filters.SparseKL()))
    # FilterPy takes the plate as measurements of zero, as few as its rank.
    values, vectors = np.linalg.eigh(model.coherence[0].precision.toarray())
    plate, step = (vectors * np.sqrt(values.clip(0))).T[3:], model.dynamics[0]
    measurements = []
    for observation in model.observations[:3]:
        seen = ~np.isnan(observation.y)
        noise = np.append(np.full(seen.sum(), _MOVING_PLATE.noise_variance), np.ones(len(plate)))
        y = np.pad(observation.y[seen], (0, len(plate)))
        measurements.append((np.vstack([np.eye(64**2)[seen], plate]), np.diag(noise), y))
    Q = np.linalg.inv((step.B.T @ step.precision @ step.B).toarray())
    start = np.zeros(64**2), 1e4 * np.eye(64**2), step.A.toarray(), Q
    peer, (means, variances) = timed(lambda: _filterpy(*start, measurements), 1)
    # In stds (rms), as the filter's promise is: the worst of 4,096 sites is mostly chance.
    error = np.sqrt(np.mean((track.mean[2].ravel() - means[2]) ** 2 / variances[2]))
    if not error < 0.025:
        raise AssertionError(f"SparseKL's mean is off by {error:.2g} stds")
    require_agreement(track.std[2] ** 2, variances[2], 0.02, "SparseKL's variance")
    detail = f"{1e3 * seconds / 8:.0f} ms and {peer / 3:.1f} s a frame"
    job = "SparseKL, moving plate of 4,096 states"
    yield Row(job, "times faster than FilterPy", peer / 3 / (seconds / 8), 100, detail=detail)


def _check_share(model):
    """The time in all that only the self-check needs, over the rest of a run's."""
    spent, depth = 0.0, 0

    def clocked(function):
        def wrapper(*arguments, **options):
            nonlocal spent, depth
            began, depth = time.process_time(), depth + 1
            result, depth = function(*arguments, **options), depth - 1
            spent += (time.process_time() - began) * (not depth)
            return result

        return wrapper

    steps = ("moved", "projected", "shifted", "updated", "compared", "tamed")
    parts = [(Twins, name) for name in steps] + [(Covariance, "draws"), (Addition, "forces")]
    with ExitStack() as patches:
        for owner, name in [*parts, (beliefs, "estimated_errors")]:
            patches.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        began = time.process_time()
        filters.run(model, filters.SparseKL())
    return spent / (time.process_time() - began - spent)


def bench_self_check():
    filters.run(cone_problem("P2", 40, 3, rng=0)[1], filters.SparseKL())
    for name in ("P1", "P2", "P3"):
        share = _check_share(cone_problem(name, 128, 8, rng=0)[1])
        yield Row(f"SparseKL, {name} at 128 x 128", "time that the check adds", share, at_most=0.25)


def frame_cost(side, method, setting):
    warnings.simplefilter("ignore")  # how wrong they are is measured elsewhere
    filters.run(cone_problem(setting, 104, 2, rng=0)[1], method)
    before = peak_bytes()
    times, _ = _seconds_of_each_frame(cone_problem(setting, side, 4, rng=0)[1], method)
    return min(times[2:]), peak_bytes() - before


_FRAME_SCRIPT = """
import time, warnings, filters
from validation.problems import SETTINGS, cone_problem
warnings.simplefilter("ignore")
setting = SETTINGS["P2"]._replace(share_seen=0.3)
filters.run(cone_problem(setting, 104, 2, rng=0)[1], filters.SparseKL())
ends = []
for field in filters.stream(cone_problem(setting, 256, 10, rng=0)[1], filters.SparseKL()):
    field.mean(), field.std()
    ends.append(time.perf_counter())
print((ends[-1] - ends[2]) / 7, field.std().mean())
"""


def bench_beside_the_release():
    (ours, std), (theirs, their_std) = now_and_released(_FRAME_SCRIPT)
    require_agreement(std, their_std, 0.01, "the mean std")
    job, detail = "a SparseKL frame of 256 x 256", f"{ours:.2f} and {theirs:.2f} s"
    yield Row(job, "times faster than 0.1.0", theirs / ours, 1.5, detail=detail)


def bench_growth():
    yield from growth_rows(
        "SparseKL frame, moving plate",
        frame_cost,
        filters.SparseKL(),
        _MOVING_PLATE,
        most_bytes=4e9,
    )
    for method in (filters.MaskedSeries(), filters.BandSweep()):
        yield from growth_rows(
            f"{type(method).__name__} frame, membrane", frame_cost, method, SETTINGS["P1"]
        )


def bench_growth_under_a_cloud():
    job = "SparseKL frame, plate with a quarter never seen"
    yield from growth_rows(
        job, frame_cost, filters.SparseKL(), SETTINGS["P6"], sides=(128, 256), at_most=None
    )


def bench_no_drift():
    times, peaks, began = [], [], time.perf_counter()
    for field in filters.stream(cone_problem("P3", 256, 50, rng=0)[1], filters.SparseKL()):
        field.std()
        times.append(time.perf_counter() - began)
        peaks.append(peak_bytes())
        began = time.perf_counter()
    job, late = "SparseKL, 256 x 256 for 50 frames", np.median(times[40:])
    yield Row(
        job,
        "last ten frames' time over frames 10 to 20's",
        late / np.median(times[10:20]),
        at_most=1.15,
        detail=f"{late:.2f} s a frame",
    )
    yield Row(job, "peak memory over that at frame 10", peaks[-1] / peaks[10], at_most=1.15)
