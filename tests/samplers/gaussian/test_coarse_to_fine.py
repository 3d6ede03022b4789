import numpy as np
import pytest

import mrf
import samplers
from mrf.errors import (
    UndeterminedError,
)
from validation.studies.szeliski import nine_point_field


def test_the_paper_s_sampler_has_a_third_of_a_plate_s_variance():
    field = nine_point_field()
    chain = samplers.coarse_to_fine(field, 300, rng=0)
    assert 0.25 < np.median((chain.std / field.std()) ** 2) < 0.5


def test_an_improper_field_is_refused():
    with pytest.raises(UndeterminedError, match="improper"):
        samplers.coarse_to_fine(mrf.membrane((5, 5)))
