"""Each family's likelihood for one row, written apart from crossmix's.

A row has two *own* numbers. They are its two thresholds; or the root of alpha, and the logit of a
structural zero; or the log of the scale, and the power.
"""

import math

from numba import njit

LOGIT, PROBIT, POISSON, CLOGLOG, COUNTS, AMOUNTS = range(6)
ORDINAL_LOGIT, ORDINAL_PROBIT, ORDINAL_CLOGLOG = range(6, 9)
FAR = (
    500.0  # An outer threshold, or the logit where there are no structural zeros, is this far out.
)

_DIFFERENCE = 2e-4  # In an own number.

compiled = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


@compiled
def _log_normal_cdf(x):
    """log Phi(x), its derivative, and minus its second derivative."""
    if x < -30:
        ratio = -x - 1 / x + 2 / x**3
        return -0.5 * x * x - math.log(ratio * math.sqrt(2 * math.pi)), ratio, 1 - 1 / x**2
    chance = 0.5 * math.erfc(-x / math.sqrt(2))
    ratio = math.exp(-0.5 * x * x) / (math.sqrt(2 * math.pi) * chance)
    return math.log(chance), ratio, ratio * (x + ratio)


@compiled
def _log_tail(likelihood, x, is_upper):
    """For the latent noise, the log of its chance of lying above or below x; the log's derivative;
    and the derivative of the log of its density."""
    sign = -1.0 if is_upper else 1.0
    if likelihood == ORDINAL_PROBIT:
        value, slope, _ = _log_normal_cdf(sign * x)
        return value, sign * slope, -x
    if likelihood == ORDINAL_LOGIT:
        value = min(sign * x, 0.0) - math.log1p(math.exp(-abs(x)))
        return value, -sign * math.expm1(value), -math.tanh(x / 2)
    rate = math.exp(min(x, 200.0))
    if is_upper:
        return -rate, -rate, 1 - rate
    chance = -math.expm1(-rate)
    value = math.log(chance) if x > -30 else x
    return value, math.exp(min(x, 200.0) - rate - value), 1 - rate


@compiled
def _between(likelihood, low, high):
    """The terms in eta of the log chance that the noise lies between low - eta and high - eta,
    which are given. It is a difference of whichever tails are the smaller."""
    is_upper = low + high > 0
    near, near_slope, near_bend = _log_tail(likelihood, low if is_upper else high, is_upper)
    far, far_slope, far_bend = _log_tail(likelihood, high if is_upper else low, is_upper)
    ratio = math.exp(far - near)
    slope = (ratio * far_slope - near_slope) / (1 - ratio)
    second = (near_slope * near_bend - ratio * far_slope * far_bend) / (1 - ratio)
    return near + math.log1p(-ratio), slope, slope * slope - second


@compiled
def _counts(y, eta, alpha, logit):
    """The terms of a negative binomial count that may be a structural zero."""
    mean = math.exp(min(eta, 200.0))
    spread = alpha * mean
    value = y * eta - (1 + alpha * y) * (math.log1p(spread) / alpha if spread > 1e-14 else mean)
    slope, weight = (y - mean) / (1 + spread), (1 + alpha * y) * mean / (1 + spread) ** 2
    if y > 0 or logit == -FAR:
        return value, slope, weight
    mixed = max(value, logit) + math.log1p(math.exp(-abs(value - logit)))
    share = math.exp(value - mixed)
    return mixed, share * slope, share * weight - share * slope * (1 - share) * slope


@compiled
def _amounts(y, eta, scale, power):
    """The terms of a gamma or Tweedie amount."""
    up = y * math.exp(min((1 - power) * eta, 200.0)) / scale
    down = math.exp(min((2 - power) * eta, 200.0)) / scale
    value = up / (1 - power) - (eta / scale if power == 2 else down / (2 - power))
    return value, up - down, (power - 1) * up + (2 - power) * down


@compiled
def row_terms(likelihood, y, trials, eta, first, second):
    """A row's log-likelihood less what does not depend on eta, its derivative, and minus its second
    derivative. ``y`` and ``trials`` are already multiplied by the row's weight."""
    if likelihood >= COUNTS:
        if likelihood == COUNTS:
            own = _counts(y / trials, eta, first * first, second)
        elif likelihood == AMOUNTS:
            own = _amounts(y / trials, eta, math.exp(first), second)
        else:
            own = _between(likelihood, first - eta, second - eta)
        return trials * own[0], trials * own[1], trials * own[2]
    if likelihood == CLOGLOG:
        value, slope, bend = _log_tail(ORDINAL_CLOGLOG, eta, False)
        failing = (trials - y) * math.exp(min(eta, 200.0))
        return y * value - failing, y * slope - failing, y * slope * (slope - bend) + failing
    if likelihood == POISSON:
        mean = trials * math.exp(min(eta, 200.0))
        return y * eta - mean, y - mean, mean
    if likelihood == LOGIT:
        small = math.exp(-abs(eta))
        larger = 1 / (1 + small)
        value = y * eta + trials * (math.log(larger) - max(eta, 0.0))
        chance = larger if eta > 0 else small * larger
        return value, y - trials * chance, trials * small * larger**2
    value = slope = weight = 0.0
    for sign, count in ((1.0, y), (-1.0, trials - y)):
        if count > 0:
            own = _log_normal_cdf(sign * eta)
            value += count * own[0]
            slope += count * sign * own[1]
            weight += count * own[2]
    return value, slope, weight


@compiled
def own_derivatives(likelihood, y, trials, eta, first, second):
    """By differences: the derivatives of a row's log-likelihood in its two own numbers, those of
    its slope, the two second derivatives, and the mixed one."""
    h, centre = _DIFFERENCE, row_terms(likelihood, y, trials, eta, first, second)[0]
    a0 = row_terms(likelihood, y, trials, eta, first - h, second)
    a1 = row_terms(likelihood, y, trials, eta, first + h, second)
    in_a, with_a, twice_a = (
        (a1[0] - a0[0]) / (2 * h),
        (a1[1] - a0[1]) / (2 * h),
        a0[0] + a1[0] - 2 * centre,
    )
    if likelihood == AMOUNTS or abs(second) == FAR:
        return in_a, 0.0, with_a, 0.0, twice_a / h**2, 0.0, 0.0
    b0 = row_terms(likelihood, y, trials, eta, first, second - h)
    b1 = row_terms(likelihood, y, trials, eta, first, second + h)
    both = row_terms(likelihood, y, trials, eta, first + h, second + h)[0]
    both += row_terms(likelihood, y, trials, eta, first - h, second - h)[0] - 2 * centre
    in_b, with_b, twice_b = (
        (b1[0] - b0[0]) / (2 * h),
        (b1[1] - b0[1]) / (2 * h),
        b0[0] + b1[0] - 2 * centre,
    )
    return (
        in_a,
        in_b,
        with_a,
        with_b,
        twice_a / h**2,
        twice_b / h**2,
        (both - twice_a - twice_b) / (2 * h**2),
    )
