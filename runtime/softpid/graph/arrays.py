"""The types of numbers that come many at a time."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Lanes: TypeAlias = float | Array  # a number for each lane, or one for all of them
