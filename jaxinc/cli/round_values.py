"""Default ages and times, whose number differs between the groups of --by."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinc.inference.quantity import Limits
from jaxinc.padding import padded, shared_capacity

# No list of round ages or times is longer.
_MOST = 14


def as_many_as_before(name: str, values: np.ndarray) -> Any:
    """The values with the last repeated, so that every group asks the same number of questions."""
    return padded(values, shared_capacity(name, values.size, max(_MOST - values.size, 0)), None)


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    keys = table.columns.difference(Limits._fields)
    return table.drop_duplicates(keys.tolist(), ignore_index=True)
