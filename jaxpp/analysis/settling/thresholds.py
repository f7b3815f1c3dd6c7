"""Every number that decides whether a run has settled, and on what.

Sizes are in the solver's coordinates: a species' is a logarithm, so 0.01 is about 1%, and another
variable's is relative to its own size. A peak is the highest value in a quarter of a round.
"""

# How long to run
DEFAULT_EFFORT = 400_000  # solver steps per member; enough for all but the edge of a bifurcation
FEWEST_STEPS = 50_000  # allowed in one launch, so that a small effort still ends its first round
IMPLICIT_SHARE = 8  # an implicit solver gets this many times fewer, as each takes far longer
FIRST_LENGTH = 250.0  # typical times: some dozens of turns of an ordinary cycle
GROWTH = 4  # of each round's length, so that the earlier rounds together cost a third of the last
MOST_ROUNDS = 9  # bounds the time of a member whose steps are long and so cost no effort
FIRST_ROUND_FOR_FATES = 2  # before it, a transient can pass for a trend
LAST_ROUND_WITHOUT_PERIOD = 3  # aperiodic forcing has no attractor to wait for, only fates
RETURNS = 64  # to a section: two turns of a cycle of up to 31 returns
STROBES_OF_A_MAP = 3  # runs of 32 steps, which show its cycles of up to 31
REPLAYED = 3  # times the effort, for a model with delays, whose rounds begin from its start

# What a round shows
SIZE_OF_THE_LARGEST = 1e-3  # a variable near 0 is measured against the others, not against itself
AT_REST = 1e-3  # a smaller swing is left to Newton's method, as the solver's error rivals it
SMALL_SPIRAL = 0.1  # below this swing, decay near a Hopf point may not show between two returns
SHRINKING = 0.95  # so such a spiral must keep this share of its swing to be tried as a cycle
FADING = 0.5  # the fall of each later peak; more than the scatter of an attractor's peaks
WIDEST_SWING = 10  # deeper troughs say nothing more about how much peaks scatter
LEVEL = 0.05  # the halves' peaks may differ by this, for the sampling of a smooth maximum,
LEVEL_PER_SWING = 0.1  # and by this share of the swing, for irregular motion

# Fates, where no attractor confirms them
DYING_ERRORS = 6  # standard errors below 0; many, as the batch means are correlated
DYING_FALL = 10  # of the peaks in one round: a factor of 20,000 is no passing dip
HOLDING_FALL = 0.02  # the last peak may be this much lower, for the sampling,
HOLDING_FALL_PER_SWING = 0.05  # and this share of the swing, for irregular motion
TROUGH_FALL = 1  # troughs that deepen by more may belong to a heteroclinic cycle,
TROUGH_FALL_PER_SWING = 0.3  # unless the swing is wide, as troughs then scatter most
INVADING = 1  # a species whose peak rises by this may yet change everyone's fate

# An equilibrium
NEWTON_STEPS = 12  # from a start this near, more would only find another root
SMALLEST_SIZE = 1e-6  # of a variable that rests at 0, whose own size is no measure
VANISHED = 1e-14  # of the largest that a supplied variable has been; less cannot be told from 0
NEAR_THE_ROOT = 1e-3  # farther off, the member may be on its way past
WITH_ITS_PAST = 1e-2  # with delays, the swing of the round's later half must be as small
OUT_OF_THE_WAY = 1e3  # an absent species' eigenvalue, in fastest rates, so that it decides nothing
RATES_AGREE = 0.1  # a fading species must fall at its invasion rate, to within this share
STABLE = 1e-9  # the leading eigenvalue, in fastest rates; nearer to 0, rounding sets its sign

# A cycle
FIRST_ROUND_FOR_LEVELS = 2  # from then on, a level is tried as a section where maxima fail
SLOW_FAST = 20  # a wider swing may have a plateau for its peak
REPEATS = 1e-5  # the gap after one period, in swings; a slow spiral's gap is wider
NOISE_PER_STEP = 3  # in tolerances; errors add up like a random walk,
NOISY_STEPS = (100, 2000)  # over about one period's steps
CONTRAST = 1e-3  # the gap at the period to that at a divisor; a dying alternation has less
FORCED_SWING = 0.1  # samples at one phase may miss the swing, so at most this counts
FORCED_PERIODS = 16  # over which a forced cycle's exponent is averaged
REPELS = 0.05  # a log multiplier above this is more than that average's error
HELD = 60  # e-folds in a round, in which even a rounding would have led away from a cycle
CYCLE_RATE_ERROR = 1e-4  # of a rate times the period, from returns that are not polished

# A torus or chaos
FEWEST_RETURNS = 16  # with fewer, a failure to repeat says nothing
SLOW_PERIOD = 1000  # typical times; a longer cycle may amplify rounding, which feigns chaos
SLOW_SCATTER = 0.005  # of the times between its returns
SAME_SPREAD = 0.05  # a torus's section keeps its size from round to round; a spiral's shrinks
SHORT_LAGS = 8  # returns; if one of these comes close, a doubling cycle is the likelier
NOT_CLOSE = 1e-3  # a gap, in swings or spreads; a nearer return may be a cycle that is yet to close
FIRST_ROUND_FOR_TORI = 2  # two earlier rounds are needed to compare spreads
EXPONENT_ROUNDS = 2  # the length of the run for exponents, in rounds
ALIGNING = 0.25  # of that length goes first, for the frame to find the leading directions
LOST_ERRORS = 4  # standard errors by which a fading species' rate must be negative
KEPT_ERRORS = 3  # and within which a resident's must be 0
CHAOS_ERRORS = 4  # and by which the leading exponent must be positive
STRETCH_PER_QUARTER = 1.5  # e-folds; stretching that stops before the end was a transient
STRETCH_IN_ALL = 12  # e-folds; more than the slow and fast parts of an orbit can feign
NO_STRETCH = 3  # e-folds in all; what those parts do feign on a torus

SINKING = 1e-3  # of its size, in each quarter of a round: such peaks are not yet those of a cycle

# The same attractor
SAME_POINT = 1e-5  # roots are polished, so this is generous
SAME_PERIOD = 1e-4  # relative; the accuracy of returns that are not polished
SAME_RANGE = 0.02  # of the span; extremes are sampled at the solver's steps
SAME_PEAK = 2e-3  # relative; for a map, whose every state is seen
RANGE_SLACK = 1e-4  # for a variable that hardly moves
OVERLAP = 0.25  # of the span; the range of an irregular attractor is only sampled

# An orbit diagram, which runs once and not in rounds
STILL = 1e5  # tolerances of change over the whole record, if the last rate went on
GONE = 12  # a species this far below its start that still falls does not count as moving
PEAKS_FALL = 1  # between the record's halves; such a species does not count toward the period
DIAGRAM_REPEATS = 1e-4  # in spans; finer than any picture shows
DIAGRAM_WIDEST_SPAN = 3  # a deep trough must not excuse a wide gap
DIAGRAM_NOISE = 300  # tolerances; the error of a located extreme
DIAGRAM_LEAST_SPAN = 10  # of that error; the solver can sustain a smaller oscillation by itself
DIAGRAM_SPIRAL = 0.02  # so near a damped equilibrium, no cycle is believed
DIAGRAM_DRIFT = 0.05  # of the span, or of the gap at a divisor; a dying spiral has a sixth or more
DIAGRAM_STILL = 1e-7  # a map that moves by less over the whole record is at its fixed point
DIAGRAM_CONTRAST = 0.02  # looser than `CONTRAST`, as the transient is not run longer
