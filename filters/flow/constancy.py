"""What a pair of pictures says about the flow: brightness and its gradient move with it.

About a flow w0, each plane gives a constraint  t + x du + y dv = error,  with dw = w - w0. The
error's variance is s^2 + k^2 (x^2 + y^2): s is measured from the pair itself, plane by plane, and k
allows for the error of linearising. So noise, or a change of light, turns down what it spoils.
"""

import numpy as np

from filters.flow.pictures import ColourPlanes
from filters.flow.relaxation import precision_times
from filters.flow.resampling import Planes, dot, gradient, lands_inside, warp

_LINEARISATION_ERROR = 0.15  # pixels
_RIM = 2  # pixels
_LEAST_NOISE = 0.004  # of the contrast
_BRIGHTNESS_WEIGHT = 0.4  # beside the gradient's 1
_STD_PER_MEDIAN = 1.48
_NOISE_SAMPLES = 10_000


def _noise(change: Planes, usable: Planes) -> Planes:
    """A robust standard deviation of each plane, over the usable pixels."""
    step = 1 + int(np.sqrt(usable.size / _NOISE_SAMPLES))
    sample = np.abs(change[:, ::step, ::step][:, usable[::step, ::step] > 0.5])
    spread = np.median(sample, axis=1) if sample.size else np.ones(len(change), np.float32)
    noise: Planes = np.maximum(_STD_PER_MEDIAN * spread, _LEAST_NOISE)[:, None, None]
    return noise


class _Constraints:
    """A group of constraints that share one robust weight."""

    def __init__(self, x: Planes, y: Planes, change: Planes, usable: Planes) -> None:
        self.noise = _noise(change, usable)
        weight = 1 / (self.noise**2 + _LINEARISATION_ERROR**2 * (x * x + y * y))
        along, down = weight * x, weight * y
        products = [(along, x), (along, y), (down, y), (along, change), (down, change)]
        self.tensor = np.stack([dot(*pair) for pair in products])
        self.at_rest = dot(weight * change, change)

    def misfit(self, step: Planes) -> Planes:
        """The mean squared standardised error after a step."""
        growth = dot(step, precision_times(self.tensor, step) + 2 * self.tensor[3:])
        return np.maximum(self.at_rest + growth, 0) / len(self.noise)


class Constancy:
    """The constraints between two pictures, linearised about `flow`."""

    def __init__(self, earlier: ColourPlanes, later: ColourPlanes, flow: Planes) -> None:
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
        self.brightness = _Constraints(x, y, change, self.usable)
        xx_xy = gradient(np.concatenate([x, y]))
        self.slopes = _Constraints(*xx_xy, np.concatenate(gradient(change)), self.usable)

    def evidence(self, flow: Planes) -> tuple[Planes, Planes]:
        """The evidence with Charbonnier weights taken at `flow`, and the gradient's misfit."""
        step = flow - self.flow
        usable = self.usable * len(self.brightness.noise) ** -0.5  # colours are correlated
        misfit = self.slopes.misfit(step)
        evidence = self.slopes.tensor * (usable / np.sqrt(1 + misfit))
        robust = _BRIGHTNESS_WEIGHT * usable / np.sqrt(1 + self.brightness.misfit(step))
        evidence += self.brightness.tensor * robust
        evidence[3:] = precision_times(evidence, self.flow) - evidence[3:]
        return evidence, misfit
