"""Figures 1 to 4 of Szeliski (1987): a surface through nine points, with a fault and a crease."""

import numpy as np

import mrf
import samplers
from gibbsfield import plots

sites = 13 + 19 * np.argwhere(np.ones((3, 3)))
heights = [32, 39, 20, 6, 58, 32, 0, 20, 6]
fault, crease = [(24.5, -1), (24.5, 20)], [(40, 42), (40, 65)]
field = mrf.thin_plate((65, 65), faults=[fault], creases=[crease]).observe(sites, heights, 0)
rough = samplers.fractals.fractal(
    (65, 65), 0.7, sites=sites, values=heights, faults=[fault], creases=[crease], rng=0
)

figure, axes = plots.panels(2, 2, (4, 3.2))
points, lines = (sites[:, 1], sites[:, 0]), [np.fliplr(fault), np.fliplr(crease)]
axes[0].scatter(*points, c=heights, s=90)
axes[0].set(title="the data", xlim=(-0.5, 64.5), ylim=(64.5, -0.5), aspect="equal")
plots.relief(field.mean(), points, lines, ax=axes[1], title="the thin plate's mean")
plots.relief(rough, points, lines, ax=axes[2], title="a fractal through the same points")
plots.error_map(field.std(), points, lines, ax=axes[3], title="the plate's error")
plots.save(figure, "nine_points.png", dpi=80)
