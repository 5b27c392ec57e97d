"""The interval of an amount that has a normal error, and is scaled by a log-normal one."""

import math
from functools import lru_cache

from scipy.special import ndtri, stdtrit


def interval(
    value: float,
    sd: float,
    log_sd: float,
    confidence: float,
    degrees_of_freedom: float | None = None,
) -> tuple[float, float]:
    """The ends for `(value + normal error) × exp(normal error)`, whose median is `value`.

    Each error alone gives its exact interval. Together, their reaches on each side are joined in
    quadrature, in the logarithm. A factor cannot change a sign, so the interval holds 0 exactly
    when that of `sd` alone does.
    """
    size, reach = abs(value), quantile(confidence, degrees_of_freedom) * sd
    near, far = size - reach, size + reach
    if log_sd and size and not math.isnan(reach):
        log_reach = quantile(confidence, None) * log_sd
        far = size * math.exp(math.hypot(log_reach, math.log(far / size)))
        if near > 0:
            near = size * math.exp(-math.hypot(log_reach, math.log(near / size)))
    return (near, far) if value >= 0 else (-far, -near)


@lru_cache(maxsize=256)
def quantile(confidence: float, degrees_of_freedom: float | None) -> float:
    """The SDs on each side that hold this share: normal, or Student's for a small sample."""
    share = (1 + confidence) / 2
    return float(ndtri(share) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, share))
