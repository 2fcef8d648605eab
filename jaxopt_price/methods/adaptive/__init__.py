"""An explicit grid that is laid out anew for each stage of one contract's life.

Except in `method.py`, functions here see a single contract: its numbers are scalars.

The state is x, the stock divided by the growth of its forward, and less any escrowed dividends.
It is a martingale between ex-dates. The unknown is the excess: the option's value less the
proceeds of exercise (negative out of the money), both in today's money.
"""
