"""The experiments of Chin, Karl and Willsky (1991), "Sequential filtering for multi-frame visual
reconstruction"."""

from collections import deque
from functools import lru_cache, partial

import numpy as np

import filters
from filters.core.method import Method
from mrf.errors import GibbsfieldError
from mrf.runtime.executors import Executor
from mrf.typing import Floats
from validation.comparing.runs import quietly
from validation.measures.distances import matrix_error
from validation.problems import SETTINGS, cone_problem
from validation.studies.findings import Claim, Curves, Findings, Picture, is_about, tabulate
from validation.table import Table

_APART = "percent_off_the_exact_filter"


def _matrices(model: filters.Model, method: Method) -> list[Floats]:
    last = deque(filters.steps(model, method), maxlen=1)[0]
    assert last.predicted is not None
    return [state.field.precision.toarray() for state in (last.predicted, last)]


@lru_cache(maxsize=32)  # a study asks for each of 20 with several radii or terms
def _membrane(process_variance: float, noise_variance: float) -> tuple[filters.Model, list[Floats]]:
    setting = SETTINGS["P1"]._replace(
        process_variance=process_variance, noise_variance=noise_variance
    )
    model = cone_problem(setting, 10, 10, rng=0)[1]
    return model, _matrices(model, filters.Information())


def information_errors(
    radius: int | None, terms: int | None, process_variance: float = 1, noise_variance: float = 1
) -> dict[str, float]:
    """The percentage errors of the two information matrices at the tenth frame (section 4.5)."""
    model, exact = _membrane(process_variance, noise_variance)
    found = _matrices(model, filters.MaskedSeries(radius, terms))
    errors = (100 * float(matrix_error(*pair)) for pair in zip(found, exact, strict=True))
    return dict(zip(("predicted_error_percent", "updated_error_percent"), errors, strict=True))


def series_errors(seed: int, executor: Executor | None) -> Findings:
    """The error of a masked, truncated information matrix (Chin, Karl and Willsky 1991, 4.5)."""
    run, error = partial(tabulate, information_errors, executor=executor), "predicted_error_percent"
    by_terms = run(radius=(1, 2, 3, 18), terms=range(1, 7))
    by_process = run(radius=[2], terms=(2, 4, 6), process_variance=np.logspace(-3, 2, 11))
    by_noise = run(radius=[2], terms=(2, 4, 6), noise_variance=np.logspace(-2, 2, 9))
    few, limit = by_terms.where(radius=2, terms=6)[error][0], information_errors(2, None)[error]
    along_process, along_noise = by_process.where(terms=4)[error], by_noise.where(terms=4)[error]
    slopes = (np.sign(np.diff(by_process.where(terms=terms)[error])) for terms in (2, 4, 6))
    peaks = [np.count_nonzero(np.diff(signs) < 0) for signs in slopes]
    return Findings(
        "How wrong is a masked series?",
        "Chin, Karl and Willsky (1991), section 4.5. A membrane on 10 x 10 sites is filtered for "
        "ten frames. The predicted information matrix is kept only within a radius (18 keeps "
        "all), and its inverse is replaced by some terms of a series. Errors are in the 2-norm.",
        [
            [
                Curves(
                    "more terms help until the mask dominates", by_terms, "terms", error, "radius"
                ),
                Curves(
                    "radius 2, against the process noise",
                    by_process,
                    "process_variance",
                    error,
                    "terms",
                    "x",
                ),
                Curves(
                    "radius 2, against the measurement noise",
                    by_noise,
                    "noise_variance",
                    error,
                    "terms",
                    "x",
                ),
            ]
        ],
        {"terms": by_terms, "process_noise": by_process, "measurement_noise": by_noise},
        [
            Claim(
                "A few terms come close to the masked exact inverse.",
                f"At radius 2, six terms give {few:.2f}% and the exact inverse {limit:.2f}%.",
                is_about(few, limit, 1.5),
            ),
            Claim(
                "The error has one peak as the process noise grows.",
                f"With 2, 4 and 6 terms it has {', '.join(map(str, peaks))} peaks. With 4 it "
                f"reaches {along_process.max():.1f}%, from {along_process[0]:.2g}% and "
                f"{along_process[-1]:.2g}% at the ends.",
                set(peaks) == {1},
            ),
            Claim(
                "The error grows with the measurement noise.",
                f"It goes from {along_noise[0]:.2g}% to {along_noise[-1]:.2g}%.",
                bool((np.diff(along_noise) > 0).all()),
            ),
        ],
    )


def _means(model: filters.Model, method: Method) -> tuple[Floats, str]:
    means = np.full((model.frames, *model.shape), np.nan)
    try:
        with quietly():
            for state in filters.steps(model, method):
                means[state.frame] = state.mean
    except GibbsfieldError as error:
        return means, str(error)
    return means, ""


def moving_surface(seed: int, executor: Executor | None) -> Findings:
    """A moving cone, on which the printed filter breaks down (Chin, Karl and Willsky 1991, 5)."""
    problems = [
        cone_problem("P2", 16, 16, rng=np.random.default_rng([seed, path])) for path in range(4)
    ]
    truth, rows, failures, errors, first = problems[0][0], [], {}, {}, {}
    methods = {
        "exact": filters.Information(),
        "8 terms, as printed": filters.MaskedSeries(6, 8, strict=False),
        "7 terms": filters.MaskedSeries(6, 7, strict=False),
        "SparseKL": filters.SparseKL(),
    }
    for name, method in methods.items():
        means, messages = zip(*(_means(model, method) for _, model in problems), strict=True)
        gaps = np.linalg.norm(np.mean(means, axis=0) - truth, axis=(1, 2))
        errors[name], failures[name] = (
            100 * gaps / np.linalg.norm(truth, axis=(1, 2)),
            [m for m in messages if m],
        )
        first[name] = means[0]
        apart = np.linalg.norm(means[0] - first["exact"], axis=(1, 2))
        apart = 100 * apart / np.linalg.norm(first["exact"], axis=(1, 2))
        # The first frame has no prediction, so all agree on it to rounding.
        rows += [
            {"method": name, "frame": t + 1, "error_percent": e, _APART: d if t else np.nan}
            for t, (e, d) in enumerate(zip(errors[name], apart, strict=True))
        ]
    rows.sort(key=lambda row: row["method"] == "exact")  # last, so both panels share their colours
    table, printed, exact = Table.from_rows(rows), failures["8 terms, as printed"], errors["exact"]
    seen = problems[0][1].observations[-1]
    assert seen is not None
    limits = float(truth.min()), float(truth.max())
    others = Table.from_rows(row for row in rows if row["method"] != "exact")
    return Findings(
        "Tracking a moving surface",
        "Chin, Karl and Willsky (1991), section 5. The tip of a cone drifts over 16 x 16 sites, "
        "of which half are seen through noise in each frame. The error is that of the mean of "
        "four runs, as in eq. 32; the pictures and the distances are of the first run. A cross "
        "marks the last frame before a filter broke down.",
        [
            [
                Picture("the truth at the last frame", truth[-1], limits=limits),
                Picture("that frame's data", seen.y.reshape(16, 16), limits=limits),
                Picture("the exact filter's estimate", first["exact"][-1], limits=limits),
            ],
            [
                Curves("error against the truth", table, "frame", "error_percent", "method"),
                Curves("distance from the exact filter", others, "frame", _APART, "method", "y"),
                Picture(
                    "7 terms, less the exact estimate", (first["7 terms"] - first["exact"])[-1]
                ),
            ],
        ],
        {"errors": table},
        [
            Claim(
                "The error falls from about 12% at frame 1 to about 4% at frame 8.",
                f"The exact filter has {exact[0]:.1f}% and {exact[7]:.1f}%.",
                is_about(exact[0], 12, 1.4) and is_about(exact[7], 4, 1.4),
            ),
            Claim(
                "With radius 6 and 8 terms, the filter does just as well as the exact one.",
                f"It broke down in {len(printed)} of 4 runs "
                f"({printed[0] if printed else 'none'}). With 7 terms the last error is "
                f"{errors['7 terms'][-1]:.1f}%, and the exact filter's {exact[-1]:.1f}%.",
                not printed,
            ),
        ],
    )
