"""Three test surfaces of known roughness, and the exponents that their spectra give back."""

import gibbsfield
from gibbsfield import plots

figure, axes = plots.panels(1, 3, (3.6, 3))
for ax, hurst in zip(axes, (0.2, 0.55, 0.9), strict=True):
    terrain = gibbsfield.fractal(256, hurst, rng=1)
    measured = gibbsfield.measure(terrain).hurst
    plots.relief(terrain, ax=ax, title=f"H = {hurst}, measured {measured:.2f}")
plots.save(figure, "fractals.png", dpi=70)
