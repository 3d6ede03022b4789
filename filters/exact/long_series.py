"""Many frames of a small state in one compiled loop, as Python would cost more than the algebra.

The steps are those of `SquareRoot` for a proper prior and noisy data. Anything else is left to
the driver's loop.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from filters.core.method import Memo, Series
from filters.exact.belief import ExactBelief, process_noise
from filters.exact.steps import LOG_TWO_PI, State
from filters.models.dynamics import noise_key, transition_of
from filters.models.matrices import as_dense
from filters.models.model import Model
from filters.models.observation import Sensor, sensor_of
from filters.models.semidefinite import noise_root
from mrf.errors import GibbsfieldError
from mrf.runtime.kernels import bare_subkernel, kernel
from mrf.typing import Floats, Ints

Item = TypeVar("Item")

_LEAST_FRAMES = 64  # this and the next two were set by trial
_MOST_STATES = 24
_MOST_VALUES = 32
_FRAMES_A_CALL = 2048  # so that Ctrl-C is seen


@bare_subkernel
def _triangularise(array: Floats, height: int, width: int, columns: int) -> None:
    """Null the first `columns` columns of array[:height, :width] below the diagonal (Givens)."""
    for column in range(columns):
        for row in range(column + 1, height):
            if array[row, column] != 0:
                length = math.sqrt(array[column, column] ** 2 + array[row, column] ** 2)
                if length == 0:  # both squares underflow
                    array[row, column] = 0.0
                    continue
                cosine, sine = array[column, column] / length, array[row, column] / length
                for entry in range(column, width):
                    upper, lower = array[column, entry], array[row, entry]
                    array[column, entry] = cosine * upper + sine * lower
                    array[row, entry] = cosine * lower - sine * upper
                array[row, column] = 0.0


@bare_subkernel
def _predict(
    state: Floats, motion: Floats, link: Floats, work: Floats, linked: bool | np.bool_
) -> None:
    """A state is [root | centre], and a motion is [A | noise root | offset]."""
    size = len(state)
    for row in range(size):
        for column in range(size + 1):
            total = 0.0
            for inner in range(size):
                total += motion[row, inner] * state[inner, column]
            if column < size:
                work[column, row], work[size + column, row] = total, motion[row, size + column]
                work[column, size + row], work[size + column, size + row] = row == column, 0.0
            else:
                work[2 * size, row] = total + motion[row, 2 * size]
    _triangularise(work, 2 * size, 2 * size if linked else size, size)
    for row in range(size):
        state[row, size] = work[2 * size, row]
        for column in range(size):
            state[row, column] = work[column, row]
            link[row, column] = work[column, size + row]
            link[row, size + 1 + column] = work[size + column, size + row]
        link[row, size] = 0.0


@bare_subkernel
def _absorb(matrix: Floats, work: Floats) -> None:
    """Substitute u = R^-1 (u' + c) in [gain | offset], where work begins with [R | c]."""
    size = len(matrix)
    for row in range(size):
        for column in range(size):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * work[inner, column]
            matrix[row, column] = total / work[column, column]
            matrix[row, size] += matrix[row, column] * work[column, size]


@bare_subkernel
def _update(state: Floats, sensor: Floats, y: Floats, noise: Floats, work: Floats) -> float:
    """Leave [R | c] in `work`, and return the log density. A sensor is [C | noise root]."""
    size, seen, density = len(state), 0, 0.0
    for entry in range(len(y)):
        if not math.isnan(y[entry]):
            for source in range(len(y)):
                noise[source, seen] = sensor[entry, size + source]
            for column in range(size + 1):
                total = -y[entry] if column == size else 0.0
                for inner in range(size):
                    total += sensor[entry, inner] * state[inner, column]
                work[size + seen, column] = -total if column == size else total
            seen += 1
    _triangularise(noise, len(y), seen, seen)
    for row in range(seen):
        for column in range(size + 1):
            for earlier in range(row):
                work[size + row, column] -= noise[earlier, row] * work[size + earlier, column]
            work[size + row, column] /= noise[row, row]
        density -= math.log(abs(noise[row, row])) + LOG_TWO_PI / 2
    for row in range(size):
        for column in range(size + 1):
            work[row, column] = row == column
    _triangularise(work, size + seen, size + 1, size)
    for row in range(size + seen):
        density -= math.log(abs(work[row, row])) if row < size else work[row, size] ** 2 / 2
    return density


@kernel
def forward(
    start: int, stop: int, states: Floats, links: Floats, motions: Floats, motion_of: Ints,
    sensors: Floats, sensor_of: Ints, values: Floats, value_start: Ints,
) -> float:  # fmt: skip
    size, most, linked = states.shape[1], sensors.shape[1], len(links) > 1
    work, noise, density = np.zeros((2 * size + 1 + most, 2 * size)), np.zeros((most, most)), 0.0
    for frame in range(start, stop):
        state, link = states[frame], links[frame if linked else 0]
        if frame:
            for row in range(size):
                for column in range(size + 1):
                    state[row, column] = states[frame - 1, row, column]
            _predict(state, motions[motion_of[frame - 1]], link, work, linked)
        y = values[value_start[frame] : value_start[frame + 1]]
        density += _update(state, sensors[sensor_of[frame]], y, noise, work)
        _absorb(state, work)
        if linked:
            _absorb(link, work)
    return density


@kernel
def backward(start: int, stop: int, white: Floats, states: Floats, links: Floats) -> None:
    """Smooth frames stop - 1 down to start in place; `white` is the law of their coordinates."""
    size = len(white)
    work, motion = np.zeros((2 * size + 1, 2 * size)), np.zeros((size, 2 * size + 1))
    for frame in range(stop - 1, start - 1, -1):
        state, link = states[frame], links[frame]
        for row in range(size):
            for column in range(size + 1):
                work[column, 0] = state[row, size] if column == size else 0.0
                for inner in range(size):
                    work[column, 0] += state[row, inner] * white[inner, column]
            for column in range(size + 1):
                state[row, column] = work[column, 0]
            for column in range(size):
                motion[row, column] = link[row, column]
                motion[row, size + column] = link[row, size + 1 + column]
            motion[row, 2 * size] = link[row, size]
        _predict(white, motion, link, work, np.bool_(False))


def _distinct(items: Sequence[Item]) -> tuple[list[Item], Ints]:
    numbers: dict[Item, int] = {}
    which = np.array([numbers.setdefault(item, len(numbers)) for item in items])
    return list(numbers), which


def _square(root: Floats) -> Floats:
    return np.hstack([root, np.zeros((len(root), len(root) - root.shape[1]))])


def _motions(model: Model) -> tuple[Floats, Ints] | None:
    distinct, which = _distinct(model.dynamics)
    motions, memo = [], Memo()
    for step in distinct:
        noise = memo.get("noise", noise_key(step), partial(process_noise, step))
        if noise.flat.size or noise.root.shape[1] > step.size:
            return None
        motions.append(
            np.column_stack([as_dense(transition_of(step)), _square(noise.root), step.offset])
        )
    return np.array(motions), which


def _sensors(given: Sequence[Sensor | None], size: int) -> tuple[Floats, Ints] | None:
    distinct, which = _distinct(given)
    most = max(sensor.noise.size if sensor else 1 for sensor in distinct)
    if most > _MOST_VALUES:
        return None
    table = np.zeros((len(distinct), most, size + most))
    for place, sensor in zip(table, distinct, strict=True):
        if sensor is not None:
            root, count = noise_root(sensor.noise, "the observation"), sensor.noise.size
            if root.null.size:
                return None
            spread = root.inverse if sensor.noise.is_precision else root.rows.T
            place[:count, : size + count] = np.hstack([as_dense(sensor.matrix), spread])
    return table, which


def compiled_parts(
    model: Model, by_qr: bool = True
) -> tuple[Floats, tuple[Floats, Ints], tuple[Floats, Ints]] | None:
    """The first state, the motions and the sensors; None unless the model is small and plain."""
    size = model.size
    if size > _MOST_STATES or not model.is_linear or model.mask is not None or any(model.coherence):
        return None
    try:
        first = ExactBelief.start(model.states.terms(model.initial, "initial"), by_qr, False).state
        motions = None if first.flat.size else _motions(model)
        sensors = motions and _sensors(
            [sensor_of(seen) if seen else None for seen in model.observations], size
        )
    except GibbsfieldError:
        return None  # the driver's loop will name the frame
    if motions is None or sensors is None:
        return None
    return np.column_stack([_square(first.root), first.centre]), motions, sensors


def run_compiled(model: Model, by_qr: bool, smoothing: bool, covariance: bool) -> Series | None:
    """None unless the model is long, small and plain."""
    size, frames = model.size, model.frames
    if frames < _LEAST_FRAMES or (parts := compiled_parts(model, by_qr)) is None:
        return None
    first, motions, sensors = parts
    nothing = np.zeros(0)
    values = [nothing if seen is None else seen.y for seen in model.observations]
    data = (*motions, *sensors, np.concatenate(values), np.cumsum([0, *map(len, values)]))
    states = np.zeros((frames, size, size + 1))
    states[0] = first
    links = np.zeros((frames if smoothing else 1, size, 2 * size + 1))
    spans = [
        (start, min(start + _FRAMES_A_CALL, frames)) for start in range(0, frames, _FRAMES_A_CALL)
    ]
    density = sum(forward(*span, states, links, *data) for span in spans)
    last = State(states[-1, :, size].copy(), states[-1, :, :size].copy(), np.zeros((size, 0)))
    if smoothing:
        white = np.eye(size, size + 1)
        for span in reversed(spans):
            backward(*span, white, states, links)
    roots = states[..., :size]
    return Series(
        mean=states[..., size],
        variance=np.einsum("tij,tij->ti", roots, roots),
        covariance=roots @ roots.mT if covariance else None,
        log_likelihood=density,
        last=ExactBelief(last, by_qr, Memo()),
    )
