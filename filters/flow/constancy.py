"""What a pair of pictures says about the flow: brightness and its gradient move with it.

About a flow w0, each plane gives a constraint  t + x du + y dv = error,  with dw = w - w0. The
error's variance is s^2 + k^2 (x^2 + y^2): s is measured from the pair itself, plane by plane, and k
allows for the error of linearising. So noise, or a change of light, turns down what it spoils.
"""

import numpy as np

from filters.flow.preprocessing import ColourPlanes
from filters.flow.relaxation import precision_times
from filters.flow.resampling import PlaneStack, dot, gradient, lands_inside, warp

_LINEARISATION_ERROR = 0.15  # pixels; set by trial
_RIM = 2  # pixels: the reach of the five-point derivative
_LEAST_NOISE = 0.004  # of the contrast; set by trial
_BRIGHTNESS_WEIGHT = 0.4  # beside the gradient's 1; set by trial
_STD_PER_MAD = 1.48  # of a normal law
_NOISE_SAMPLES = 10_000  # their MAD is good to about 1%


def _noise(change: PlaneStack, usable: PlaneStack) -> PlaneStack:
    """A robust standard deviation of each plane, over the usable pixels."""
    step = 1 + int(np.sqrt(usable.size / _NOISE_SAMPLES))
    sample = np.abs(change[:, ::step, ::step][:, usable[::step, ::step] > 0.5])
    spread = np.median(sample, axis=1) if sample.size else np.ones(len(change), np.float32)
    noise: PlaneStack = np.maximum(_STD_PER_MAD * spread, _LEAST_NOISE)[:, None, None]
    return noise


class _MotionTensor:
    """A group of constraints that share one robust weight."""

    def __init__(
        self, x: PlaneStack, y: PlaneStack, change: PlaneStack, usable: PlaneStack
    ) -> None:
        self.noise = _noise(change, usable)
        weight = 1 / (self.noise**2 + _LINEARISATION_ERROR**2 * (x * x + y * y))
        along, down = weight * x, weight * y
        products = [(along, x), (along, y), (down, y), (along, change), (down, change)]
        self.tensor = np.stack([dot(*pair) for pair in products])
        self.at_rest = dot(weight * change, change)

    def misfit(self, step: PlaneStack) -> PlaneStack:
        """The mean squared standardised error after a step."""
        growth = dot(step, precision_times(self.tensor, step) + 2 * self.tensor[3:])
        return np.maximum(self.at_rest + growth, 0) / len(self.noise)


class Constancy:
    """The constraints between two pictures, linearised about `flow`."""

    def __init__(self, earlier: ColourPlanes, later: ColourPlanes, flow: PlaneStack) -> None:
        self.flow = flow
        # Smoothing and differences make up what lies beyond the border, in both pictures.
        sound = np.zeros_like(flow[:1])
        rim = min(_RIM, min(flow.shape[1:]) // 8)
        sound[:, rim : flow.shape[1] - rim, rim : flow.shape[2] - rim] = 1
        self.usable = lands_inside(flow) * sound[0] * np.clip(warp(sound, flow)[0], 0, 1)
        if earlier.known is not None:
            self.usable *= earlier.known[0]
        if later.known is not None:
            self.usable *= np.clip(warp(later.known, flow)[0], 0, 1)
        change = warp(later.planes, flow) - earlier.planes
        x, y = gradient(earlier.planes + 0.5 * change)
        self.brightness = _MotionTensor(x, y, change, self.usable)
        xx_xy = gradient(np.concatenate([x, y]))
        self.slopes = _MotionTensor(*xx_xy, np.concatenate(gradient(change)), self.usable)

    def data_term(self, flow: PlaneStack) -> tuple[PlaneStack, PlaneStack]:
        """The data term with Charbonnier weights taken at `flow`, and the gradient's misfit."""
        step = flow - self.flow
        usable = self.usable * len(self.brightness.noise) ** -0.5  # colours are correlated
        misfit = self.slopes.misfit(step)
        data_term = self.slopes.tensor * (usable / np.sqrt(1 + misfit))
        robust = _BRIGHTNESS_WEIGHT * usable / np.sqrt(1 + self.brightness.misfit(step))
        data_term += self.brightness.tensor * robust
        data_term[3:] = precision_times(data_term, self.flow) - data_term[3:]
        return data_term, misfit
