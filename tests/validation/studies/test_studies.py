import re

import numpy as np
import pytest

from mrf.errors import InputError
from validation.studies import STUDIES, Curves, tabulate

# The size that each study is run at, and its verdicts, which are those of the full size.
SMALL = {
    "nine-points": ({"draws": 100}, [True, True]),
    "spectra": ({}, [True, False]),
    "coarse-to-fine": ({"draws": 100}, [True, False]),
    "masked-series": ({}, [True, False, True]),
    "moving-surface": ({}, [True, False]),
    "band-sweeps": ({}, [False, True]),
    "heat-equation": ({"runs": 1}, [False, False]),
    "swept-surface": ({"side": 8}, [True]),
    "swept-flow": ({"shape": (10, 12)}, [True]),
    "restoration": ({"zoom": 1}, [True]),
    "line-process": ({"samplings": 1, "scenes": ("tilted",)}, [True, False]),
    "geodesic": ({"side": 120}, [False, True, False]),
    "filter-costs": ({"side": 14, "frames": 5}, [True, False, False]),
    "self-check": ({"frames": 5, "powers": (0, -6), "stations": (3, 225)}, [True] * 3),
    "sampler-costs": ({"draws": (150,)}, [True, True, True]),
}
# A claim would also fail if the study were broken, so what refutes it is pinned too: a pattern
# for a number in the measurements, and its range.
REFUTATIONS = {
    "spectra": (r"([\d.]+) for long waves", 2.2, 2.9),
    "coarse-to-fine": (r"(\d+)% of the variance.*$", 30, 45),
    "masked-series": (r"it has (\d), 1, 2 peaks", 2, 2),
    "moving-surface": (r"in (\d) of 4 runs .*indefinite", 4, 4),
    "band-sweeps": (r"is ([\d.e-]+), or [\d.]+ times less", 1e-6, 3e-5),
    "heat-equation": (r"(\d+)% off", 20, 45),
    "line-process": (r"down to ([\d.]+),", 0.7, 0.9),
    "geodesic": (r"from ([\d.]+) to", 0.01, 0.15),
    "filter-costs": (r"([\d.]+) \(plate, 5% seen\)\.$", 0.2, 5),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_reaches_its_verdicts(name):
    size, verdicts = SMALL[name]
    found = STUDIES[name](0, None, **size)
    assert [claim.holds for claim in found.claims] == verdicts
    if not all(verdicts):
        pattern, low, high = REFUTATIONS[name]
        assert low <= float(re.search(pattern, str(found))[1]) <= high
    assert name == "filter-costs" or not any("failure" in t.columns for t in found.tables.values())
    for panel in (panel for row in found.figure for panel in row):
        shown = panel.table[panel.y] if isinstance(panel, Curves) else panel.values
        assert np.isfinite(shown).any(), panel.title


def test_a_point_that_fails_does_not_stop_a_table():
    def measure(size):
        if size == 2:
            raise InputError("too even")
        return {"square": size**2}

    table = tabulate(measure, size=[1, 2, 3])
    np.testing.assert_array_equal(table["square"], [1, np.nan, 9])
    assert table.where(size=2).rows[0]["failure"] == "too even"
