"""The constants of the default interval, for pandas and Dask alike.

Read them as ``constants.NAME``, so that a change here reaches every use. `make coverage`
measures what they achieve.
"""

import numpy as np

# The sandwich's own regression gives the residuals as long as holding rows out raises the
# variance by no more than this factor. Beyond it, that regression overfits.
MAX_INFLATION = 1.15

# A bias below this many standard errors changes the interval by about 0.1%, and is ignored.
NEGLIGIBLE_BIAS = 0.05

# The ridge penalties that are tried for the residuals, in units of the columns' variance.
PENALTIES = np.logspace(-4, 2, 13)

# Above this many rows every third penalty is tried, since the choice then matters little.
MANY_ROWS = 100_000

# At exact balance, this penalty gives the only row of a category a held-out residual.
MIN_PENALTY = 1e-9

# One residual says little about its row's variance. A row with more than this share of the
# sum of squared weights has its squared residual shrunk...
DOMINANT_SHARE = 0.1

# ...toward the mean square of this many rows, the heaviest of the others...
LENDERS = 20

# ...which gets this much weight, against the residual's 1, for each unit of excess share...
SHRINKAGE = 4.0

# ...and counts for this many degrees of freedom, since those rows are only roughly like it.
BORROWED_DF = 10

# The floor under 1 - leverage in a sandwich, which keeps a leverage of 1 finite.
SANDWICH_FLOOR = 1e-3

# The floor in a ridge regression. With more columns than rows, residuals and 1 - leverage
# are both tiny, and their ratio is still the held-out residual.
RIDGE_FLOOR = 1e-12

# A cluster whose leverages add up to less than this moves only the intercept when left out.
LIGHT_CLUSTER = 0.02

# The share of the variance that giving light rows the mean leverage may cost, at the worst.
LEVERAGE_TOLERANCE = 0.005

# With this many effective rows for each column, and this many in all, no row sways its own
# fit, so no penalty needs to be searched for.
AMPLE_PER_COLUMN = 1_000
AMPLE_ROWS = 20_000

# A row whose p(1 - p) is below this share of the mean has a propensity score of 0 or 1.
CERTAIN = 1e-6

# Until an arm has several times this many events, its variance estimate is unreliable, and is
# shrunk toward the binomial variance times a pooled design effect.
FEW_EVENTS = 3.0

# The variance of a group of clusters, such as an arm, is wholly pooled up to the first of these
# numbers of effective clusters, and wholly its own from the second.
POOLED_SIZES = (5, 10)

# An arm's variance within clusters needs this many degrees of freedom to set its scale.
MIN_WITHIN_DF = 10
