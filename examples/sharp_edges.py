"""Houses from a fifth of their pixels: smooth, with found edges, and guided by a picture."""

import numpy as np

import gibbsfield
from gibbsfield import plots
from validation.edge_scenes import sampled, town

picture, truth = town(80)
samples = sampled(truth, truth.size // 5, noise_std=0.02)
ways = {"smooth": {}, "with found edges": {"find_edges": True}, "guided": {"guide": picture}}

figure, axes = plots.panels(1, 3, (3.6, 3))
for ax, (title, options) in zip(axes, ways.items(), strict=True):
    mean = gibbsfield.interpolate(samples, std=False, **options).mean
    plots.relief(
        mean, ax=ax, title=f"{title}: off by {np.abs(mean - truth).mean():.3f}", limits=(0, 7)
    )
plots.save(figure, "sharp_edges.png", dpi=80)
