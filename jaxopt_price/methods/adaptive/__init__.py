"""An explicit grid that is laid out anew for each stage of one contract's life.

The state is x, the stock divided by the growth of its forward, and less any escrowed dividends.
It is a martingale between ex-dates. The unknown is the excess: the option's value less the
proceeds of exercise (negative out of the money), both in today's money.

A contract's `timeline` gives its `plan`, and the two give its `stages`. Each stage is a `transfer`
to new nodes and some `stepping` on them. A CPU takes the stages of one contract in turn (`march`),
where its numbers are scalars. An accelerator packs the stages of many contracts into one array
(`packed_march`), where each number is a column with a row for each block of nodes. Both run the
same arithmetic, and both can run its transpose, which gives every slope of the price at once.
"""
