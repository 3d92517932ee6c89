"""When two answers are the same."""

import numpy as np

from benchmarks.speed.task import Answers


def close(ours: Answers, theirs: Answers, **shares: float) -> None:
    """Each named answer must agree to this share of itself. It may be undefined on both sides."""
    for name, share in shares.items():
        found, expected = (np.array(each[name], dtype=float, ndmin=1) for each in (ours, theirs))
        assert np.isfinite(found).any(), f"{name} is not a number."
        np.testing.assert_allclose(found, expected, rtol=share, strict=True, err_msg=name)


def chance(ours: Answers, theirs: Answers) -> float:
    """By what share two bootstraps' standard errors may differ: 4.5 Monte Carlo errors."""
    return 4.5 * np.sqrt(sum(1 / (2 * (each["count"] - 1)) for each in (ours, theirs)))
