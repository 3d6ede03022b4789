"""How far each sparse filter is from the exact one, frame by frame, on a moving thin plate."""

import filters
import validation
from gibbsfield import plots

truth, model = validation.problems.cone_problem("P2", side=16, frames=10, rng=0)
methods = [filters.SparseKL(8), filters.SparseKL(20), filters.MaskedSeries(), filters.BandSweep()]
comparison = validation.compare(model, methods, truth=truth)
print(comparison)

figure, axes = plots.panels(1, 2, (5, 3.6))
comparison.plot("mean_error", ax=axes[0]).set_ylim(1e-4, 1)
comparison.plot("std_error", ax=axes[1]).set_ylim(1e-4, 1)
axes[1].get_legend().remove()
plots.save(figure, "filter_errors.png", dpi=80)
