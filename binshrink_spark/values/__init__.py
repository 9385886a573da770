"""The value per trial: a rate times what a success is worth, which is shrunk too.

A command reads and sums the `amounts`, fits a `ValueModel` to a sample of its units, and takes each unit's
posterior from it. `ValuePerTrial` multiplies that by the rate, and a `Scaling` makes the values add up.
"""
