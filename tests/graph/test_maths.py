import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softpid.graph import maths


@given(st.floats(0, 1e6), st.floats(1e-300, 1e300), st.floats(-math.pi / 2, math.pi / 2))
def test_the_series_agree_with_the_c_library(time, size, angle):
    assert maths.decay(time) == pytest.approx(math.exp(-time), abs=1e-13)
    assert maths.log(size) == pytest.approx(math.log(size), abs=1e-12)
    assert maths.sin(angle) == pytest.approx(math.sin(angle), abs=1e-13)
