"""Each arm's distribution, had everyone been in that arm. docs/method/population.md derives it. Start at `effects`.

rows           the rows that stand for the population at one visit
distribution   a distribution function that is straight between knots, and its quantiles
arms           one arm's quantiles or chances, with their errors
effects        the table of the arms and of their pairs
"""
