"""Black-Scholes written apart from the package, as the tests' source of true values."""

import numpy as np
from scipy.stats import norm


def black_scholes(type, spot, strike, expiry, rate, vol, dividend_yield=0.0, **_):
    side = np.where(np.asarray(type) == "call", 1, -1)
    asset, cash = spot * np.exp(-dividend_yield * expiry), strike * np.exp(-rate * expiry)
    deviation = np.maximum(vol * np.sqrt(expiry), 1e-12)
    d = np.log(asset / cash) / deviation + deviation / 2
    return side * (asset * norm.cdf(side * d) - cash * norm.cdf(side * (d - deviation)))


def bumped_greeks(row, step=1e-4):
    def at(field, by):
        return black_scholes(**{**row, field: row[field] + by})

    def slope(field):
        return (at(field, step) - at(field, -step)) / (2 * step)

    return {
        "price": at("spot", 0),
        "delta": slope("spot"),
        "gamma": (at("spot", 0.01) - 2 * at("spot", 0) + at("spot", -0.01)) / 0.01**2,
        "vega": slope("vol"),
        "theta": -slope("expiry"),
        "rho": slope("rate"),
    }
