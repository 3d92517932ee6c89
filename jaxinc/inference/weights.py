"""Random weights for resampling."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

# P(count ≤ k) of a Poisson(1), as 32-bit thresholds. Counts above 12 have a chance below 2⁻³².
_THRESHOLDS = np.minimum(special.pdtr(np.arange(12), 1.0) * 2.0**32, 2.0**32 - 1).astype(np.uint32)


def poisson_weights(key: jax.Array, size: int) -> jax.Array:
    """`size` independent Poisson(1) counts, as floats.

    Comparing raw bits with fixed thresholds avoids the rejection loop of `jax.random.poisson`.
    """
    bits = jax.random.bits(key, (size,), jnp.uint32)
    counts = sum((bits >= threshold).astype(jnp.uint8) for threshold in _THRESHOLDS)
    return jnp.asarray(counts, float)
