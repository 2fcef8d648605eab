"""American options on a daily clock, by an explicit grid written apart from the package."""

import numpy as np
from scipy.interpolate import CubicSpline


def daily_price(is_call, spots, strike, rate, variances, dividends=None, carry=None, cell=1.5e-3):
    """`variances` has one entry for each calendar day, and `dividends` maps a day to an amount.

    The nodes follow the forward, so a day without variance only offers exercise.
    """
    side, carry, days = 1 if is_call else -1, rate if carry is None else carry, len(variances)
    half = int((6 * np.sqrt(np.sum(variances)) + 0.5) / cell)
    x = strike * np.exp(cell * np.arange(-half, half + 1))

    def proceeds(t):
        return side * (x * np.exp(carry * t / 365) - strike) * np.exp(-rate * t / 365)

    values = np.maximum(proceeds(days), 0)
    for day in range(days, 0, -1):
        if amount := (dividends or {}).get(day):
            dropped = x - amount * np.exp(-carry * day / 365)
            smooth = CubicSpline(x, values)(np.maximum(dropped, x[0]))
            held = np.maximum(proceeds(day) - side * amount * np.exp(-rate * day / 365), 0)
            values = np.maximum(held if day == days else smooth, proceeds(day))
        steps = max(int(3 * variances[day - 1] / cell**2) + 1, 8)
        weight = variances[day - 1] / steps / (2 * cell**2)
        up, down = weight * np.exp(-cell / 2), weight * np.exp(cell / 2)
        for step in range(1, steps + 1):
            values[1:-1] += up * (values[2:] - values[1:-1]) + down * (values[:-2] - values[1:-1])
            values = np.maximum(values, proceeds(day - step / steps))
    return np.interp(spots, x, values)
