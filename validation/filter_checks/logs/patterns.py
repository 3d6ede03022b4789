"""What the pattern of a failed log suggests."""

from collections.abc import Iterator, Mapping

import numpy as np

from validation.filter_checks.logs.innovation_tests import Finding
from validation.filter_checks.logs.records import Record

# Set by trial.
_PARTS = 10
_UNEVEN = 3.0  # times the typical part's mean square
_OUTLYING = 5.0  # standard deviations, which a normal error passes once in two million
_ECHO = 3  # frames for which an outlier shows
_TELLING = 0.01  # the chance under which a test that passed still counts as a hint


def _in_time(record: Record, what: str) -> Iterator[str]:
    """Whether a few frames, or one stretch of the run, hold the excess."""
    squares, size = record.squares, abs(record.standardised)
    far = (size > _OUTLYING * np.maximum(1, np.nanmedian(size, axis=0) / 0.6745)).any(axis=1)
    starts = int((far & ~np.roll(far, 1)).sum())
    if 0 < far.sum() <= _ECHO * starts and squares[far].sum() > (squares - 1).sum() / 2:
        first = record.frames[far.argmax()]
        yield (
            f"outliers: {starts:,} short spikes, the first at frame {first}, hold most of the "
            f"excess in the {what}s; gate them, and see that angles are wrapped"
        )
        return
    parts = np.array([part.mean() for part in np.array_split(squares, _PARTS)])
    high = np.flatnonzero(parts > _UNEVEN * max(1, np.sort(parts)[_PARTS // 3]))
    if not len(high):
        return
    frames = np.array_split(record.frames, _PARTS)
    first, last = frames[high[0]][0], frames[high[-1]][-1]
    if high[-1] == len(high) - 1 and high[-1] < 2:
        yield f"a poor start: the {what}s are too large up to frame {last}; widen initial_cov"
    elif high[0] == _PARTS - len(high):
        yield f"divergence, or a change that the model lacks: the {what}s grow from frame {first}"
    else:
        yield f"manoeuvres or faults that the model lacks, between frames {first} and {last}"


def _of_tuning(size: Finding | None, slow: Finding) -> Iterator[str]:
    """Too low a gain leaves slow waves in the innovations, and too high a one removes them."""
    excess = size.value - 1 if size and size.p < _TELLING else 0
    if slow.p >= _TELLING and size and excess:
        yield (
            f"too {'little' if excess > 0 else 'much'} noise: in {size.where} the variance is "
            f"{size.value:.3g} times the stated one, and all looks white; scale R, or Q and R"
        )
    elif slow.p < _TELLING and slow.value > 1:
        cause = "too much measurement noise" if excess < 0 else "too little process noise"
        other = (
            "" if excess < 0 else "; or dynamics, or a drift of the sensor, that the model lacks"
        )
        yield f"{cause}: the filter follows its data too slowly{other}"
    elif slow.p < _TELLING:
        cause = "too little measurement noise" if excess > 0 else "too much process noise"
        yield f"{cause}: the filter follows its data too closely"


def suggestions(
    found: Mapping[str, Finding],
    failed: set[str],
    errors: Record | None,
    innovations: Record | None,
) -> list[str]:
    """The likely causes, given each test's finding and the names of those that failed."""
    said = []
    for name, hint in (
        ("bias of errors", "an offset in a sensor or in the truth, or a lag between their clocks"),
        ("bias of innovations", "an input or a trend that the model lacks, or a sensor's offset"),
    ):
        if name in failed:
            one = found[name]
            said.append(f"{hint}: {one.where} is off by {one.value:+.2g} standard deviations")
    for name, record, what in (("NIS", innovations, "innovation"), ("NEES", errors, "error")):
        too_large = name in failed and found[name].value > 1
        if too_large and record is not None and (events := list(_in_time(record, what))):
            return [*events, *said]
    if (
        "whiteness" in failed
        and found["whiteness"].pattern == "line"
        and found["slow"].p > found["whiteness"].p ** 0.5
    ):
        return [*said, f"a vibration or cycle that the model lacks, in {found['whiteness'].where}"]
    tuning = list(_of_tuning(found.get("NIS"), found["slow"])) if "slow" in found else []
    if tuning and failed - {"bias of errors", "bias of innovations"}:
        return [*tuning, *said]
    if "whiteness" in failed:
        said.append(f"noise that is correlated in time, in {found['whiteness'].where}")
    if "NEES" in failed and not said:
        nees = found["NEES"]
        amount = "little" if nees.value > 1 else "much"
        which = (
            "the innovations look right, so also suspect the truth's own error and its clock"
            if innovations
            else "log the innovations to tell which"
        )
        said.append(
            f"too {amount} process noise, or too {amount} measurement noise: in {nees.where} the "
            f"squared errors are {nees.value:.3g} times the stated variances; {which}"
        )
    return said
