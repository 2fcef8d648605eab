"""An explicit finite-difference grid that is rebuilt for each stage of a contract's life.

The state x is the stock, less any escrowed dividends, divided by the growth of its forward. It is a
martingale between ex-dates. The unknown is called the excess: the option's value less the proceeds
of exercise (which are negative out of the money), both discounted to today.

A contract's `timeline` lists its dates, and its `plan` says how fine and how wide the grids must
be. Together they divide its life into `stages`. Each stage is a `transfer` of the values to new
nodes, followed by `stepping` back in time on those nodes.

A CPU takes the stages of one contract in turn (`march`), and there a stage's numbers are scalars.
An accelerator packs the stages of many contracts into one array (`packed_march`), and there each
number is a column with a row for each block of nodes. Both use the same arithmetic. Both can also
run its transpose, the `adjoint`, which gives the price's slope in every input at once.
"""
