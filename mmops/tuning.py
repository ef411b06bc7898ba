"""The tuning constants of the steps, the planner and the driver, each with its reason.

Those of the stopping test also set how accurate a converged answer is. ``python -m benchmarks steps`` counts the work
of each kind of step, to measure a change by.
"""

import math
from typing import NamedTuple


class ScaleRule(NamedTuple):
    """How a `Scale` moves: the factors after an accepted and a rejected step, and its range."""

    shrink: float
    grow: float
    least: float
    most: float = math.inf
    # For this many updates it may fall tenfold, since a proven bound can be far from tight.
    opening: int = 0


# The safeguard.

# The Armijo share of the predicted decrease. It is small enough for every published step with γ ≤ 1.99.
SUFFICIENT_DECREASE = 1e-3
# A curvature is set this far above the one that a step met, so that the next step is seldom rejected. Without
# it, a group lasso takes 18% more applications.
CURVATURE_MARGIN = 1.1
# One measured curvature raises a scale by at most this factor, since it may come from a step far off the path.
MOST_GROWTH = 4.0
# Doubling a metric this often covers the range of double precision that matters.
MOST_BACKTRACKS = 100
# The majorant's least weight beside the local Hessian, which holds a curvature away from zero.
LEAST_MAJORANT_WEIGHT = 1e-3

# The weight of the majorant beside the local Hessian. One rejection all but restores the majorant.
MAJORANT_WEIGHT = ScaleRule(shrink=0.5, grow=32.0, least=LEAST_MAJORANT_WEIGHT, most=1.0)
# The same on a convex block. Where classes nearly separate, a logistic fit curves many decades less than its majorant.
CONVEX_MAJORANT_WEIGHT = MAJORANT_WEIGHT._replace(least=1e-14)
# The same for coordinate sweeps, where above one it multiplies a majorant that has proved wrong.
SWEEP_MAJORANT_WEIGHT = ScaleRule(shrink=1 / 3, grow=10.0, least=LEAST_MAJORANT_WEIGHT)
# The factor on a diagonal metric. It falls slowly, as momentum hides a steep mode for several steps. The quick
# opening saves 7% to 10% on Poisson fits and blind deconvolution.
METRIC_SCALE = ScaleRule(shrink=0.93, grow=2.0, least=1e-12, opening=3)
# The same under an inexact prox, where a rejection also wastes dual steps. That saves 8% to 22% behind an operator.
INEXACT_METRIC_SCALE = ScaleRule(shrink=0.97, grow=2.0, least=1e-12)
# The same in PDHG, which can lower it only at a restart.
PDHG_METRIC_SCALE = ScaleRule(shrink=0.5, grow=4.0, least=1e-12)
# A factor on a norm that was estimated from below, so it only ever rises.
NORM_SCALE = ScaleRule(shrink=1.0, grow=2.0, least=1.0)
# The Levenberg-Marquardt damping of prox-linear steps.
DAMPING = ScaleRule(shrink=0.5, grow=4.0, least=1e-6)
# The momentum across sweeps, which success raises. It passes the second number only while each sweep gains more than
# the last, as down the long valleys of products. Letting it do so always costs 13% to 19% more sweeps.
SWEEP_MOMENTUM, STEADY_MOMENTUM = ScaleRule(1.15, 1 / 1.5, least=0.05, most=1.5), 0.99

# Curvatures.

# Nanoseconds of one NumPy or kernel call before it touches any data.
CALL_NS = 3000.0
# A metric that is scaled adaptively needs only the shape of the curvature, so it leans on the local Hessian.
# At the least weight, emission tomography takes 17% more work.
METRIC_MAJORANT_WEIGHT = 0.02
# A circulant is wrong at the edges, and the less so the less it amplifies. This share of its top is added to it.
CIRCULANT_FLOOR = 5e-3
# The DCT's reflecting edges are nearly those of differences. Post-stack inversion takes 15 steps with this share,
# 187 with the one above, and 324 with the FFT.
COSINE_FLOOR = 1e-5
# A smaller grid is nearly all edge, so an opaque operator on it is not probed for a convolution.
SMALLEST_PROBED_GRID = 256
# Columns count as uncentred if their means' curvature, relative to the diagonal's, is this share of their number and
# at least the second number. A tomographic projector or a blur stays below the first.
LEAST_MEAN_SHARE, LEAST_MEAN_CURVATURE = 0.03, 20.0
# In real unknowns. The matrix and its factor then take 256 MiB.
LARGEST_DENSE = 4096
# A gradient's error, in units of rounding of the misfit; and the steps between two tests against it.
GRADIENT_ERROR, NOISE_TEST_PERIOD = 30.0, 25
# The metric of a block that is not quadratic costs about a step to renew, so it is renewed only this often.
METRIC_PERIOD = 20

# Projected L-BFGS.

# FISTA steps between two looks at the active set.
ACTIVE_SET_PERIOD = 4
# Under a norm's kinks, L-BFGS waits until at most this share of the free set changes between looks. At one half,
# wavelet MRI takes 2.7 times the iterations. Bounds and entrywise kinks gain nothing from waiting.
SETTLED_SHARE = 0.002
# FISTA takes over again once the running share of shortened L-BFGS steps passes this.
MOST_SHORTENED = 0.4

# Inexact proxes and PDHG.

# A prox is accurate enough once its duality gap is below this share of the decrease that the dual still allows.
PROX_GAP_SHARE = 0.8
# The dual steps of a prox: in its first round at least, and in all at most.
FEWEST_DUAL_STEPS, MOST_DUAL_STEPS = 2, 1000
# A first round takes this share of the steps that the last prox needed, so that the count can fall again.
# Starting each from the fewest costs up to 78% more.
DUAL_STEPS_KEPT = 0.85
# A prox that takes this many dual steps may be fighting rounding, or be as hard as the whole problem.
LONG_PROX = 50
# Entries with less than this share of the mean curvature are raised to it, or their dual steps would be too
# short. Without it, inpainting takes 21% more work.
LEAST_METRIC_SHARE = 0.1
# Lanczos steps estimate a squared norm from below, so it is raised by this factor.
NORM_MARGIN = 1.05
# The random probes for a diagonal. The logarithm of their mean square has a variance of about 0.3.
DIAGONAL_PROBES = 8
# A search for a feasible point gives up once it has taken this many steps and doubling them gains under 1%;
# or at the second number.
RESTORATION_PATIENCE, MOST_RESTORATION_STEPS = 256, 50_000
# Polyak's step is lengthened by the first factor, and kept if it divides the squared distance by the second.
POLYAK_OVERSHOOT, POLYAK_GAIN = 1.1, 2.0
# The restart thresholds of Applegate and others: sufficient, necessary and artificial.
RESTART_SUFFICIENT, RESTART_NECESSARY, RESTART_ARTIFICIAL = 0.2, 0.8, 0.36
# The PDHG iterations between two evaluations, each of which costs about four. Between these it aims for 20 ms.
FEWEST_PDHG_STEPS, MOST_PDHG_STEPS, PDHG_STEP_NS = 16, 64, 2e7
# A primal weight changes by at most this factor at a restart, and stays within this factor of the others.
MOST_WEIGHT_CHANGE, MOST_WEIGHT_SPREAD = 10.0, 1e8

# Generated passes and splitting.

# The most taps of a block's stencils. Compilation takes about a second for every thirty.
MOST_TAPS = 64
# A map of no known structure is read entry by entry if it has at most this many in a row, on average. Longer filters
# have faster loops of their own. Its rows must take this share of the places in their bands; the rest is wasted work.
MOST_STORED_TAPS, LEAST_STENCIL_FILL = 6, 0.6
# A last axis of at most this length may be moved to the front. A longer one would give too many taps.
MOST_CHANNELS = 8
# A nuclear norm's prox goes through the Gram matrix if the shorter side is at least the first number, and the matrix
# is at most the second number times the threshold. It then loses under four digits, and is five times faster.
SMALLEST_GRAM, MOST_GRAM_LOSS = 24, 1e4
# A partial decomposition carries this many vectors beyond those that it needs, and takes at most this many steps.
# It pays while its vectors are at most the given share of all.
SPARE_EIGENVECTORS, MOST_BLOCK_STEPS, LARGEST_BLOCK_SHARE = 4, 12, 0.06
# A smaller block is solved to many digits, which restarts from the mean and nested proxes do better.
SMALLEST_SPLITTING = 4096
# A quadratic fit gets a dual of its own if its operator costs at most this many times those of the nonsmooth terms.
# That is up to twice as fast as a nested prox behind a blur, and 2.5 times slower behind a projector.
COSTLIEST_DUAL_FIT = 12.0
# Savings below are in the geometric mean of the iterations to 1e-4 on 13 imaging models. 1.6 here is 2% slower.
OVER_RELAXATION = 1.9
# The first primal weights are this many times their estimate, since they mostly rise. That saves 10%.
FIRST_WEIGHT = 4.0
# The weights are updated at iterations that are this factor apart.
WEIGHT_PERIOD = 1.5
# They aim at this multiple of the ratio of the moves when the two errors are equal, and between the two bounds
# otherwise. That saves 20%. A constant 2 saves as much, but runs away on an l1 fit and leaves its outliers behind.
BIAS, LEAST_BIAS, MOST_BIAS = 1.5, 0.7, 4.0
# The iterations between two evaluations take about this many nanoseconds, and this many for each byte of x, within
# the two counts. A long run adds one for every so many that it has taken.
BATCH_NS, BATCH_NS_PER_BYTE, FEWEST_BATCH, MOST_BATCH, BATCH_GROWTH = 4e6, 2.0, 5, 16, 256
# The batches of one step that look for an improvement, and the iterations that look for a warm start's duals.
MOST_BATCHES, LONGEST_CATCH_UP = 3, 2000
# From this iteration on, the batches are averaged. After every so many, the run goes on from their mean if its step
# is this much shorter. Total variation with a weight that flattens the image then takes 25 times fewer iterations.
AVERAGING_FROM, MEAN_PERIOD, MEAN_GAIN = 300, 6, 0.8
# The true gap was within the sum of the Fenchel–Young gaps and the drift. An estimate takes these multiples of them.
GAP_MARGIN, DRIFT_MARGIN = 1.2, 5.0
# The mean of the duals forgets in one part in this many of the run. From 6 to 16 its residual is a quarter of theirs.
DUAL_MEAN_RATE = 12.0

# Coordinate sweeps.

# A working set takes in at least this many of the entries that would move, and at least this share of all.
FEWEST_NEW_COLUMNS, NEW_COLUMN_SHARE = 100, 0.02
# Sweeps end at these shares of the predicted decrease: that of the entries left out, plus a little of the rest.
SHARE_OUTSIDE, SHARE_INSIDE = 0.1, 3e-3
# A round sweeps for at most this many times the cost of a gradient, in batches of about this many nanoseconds.
LONGEST_ROUND, SWEEP_BATCH_NS = 200, 5e5
# Columns that are no longer wanted often come back, so they are dropped only once they are this share of the set.
IDLE_COLUMN_SHARE = 0.2
# A large set is shuffled in runs of neighbours, which keeps its reads from memory in order.
MOST_RUNS = 1024
# HALS ends a visit once a sweep's progress is this share of the first one's: beside moving cofactors, and alone.
HALS_TOLERANCE, HALS_TOLERANCE_ALONE = 1e-2, 1e-6
# The most HALS sweeps of a visit: beside moving cofactors, and alone.
MOST_SWEEPS, MOST_SWEEPS_ALONE = 20, 30

# Steps across blocks.

# The past sweeps that an Anderson step combines, and the most sweeps between attempts that keep failing.
ANDERSON_DEPTH, LONGEST_WAIT = 6, 64
# Anderson steps assume a nearly linear map, so they wait until a sweep gains less than this share of the objective.
# Without them, total least squares takes three times the sweeps.
ANDERSON_THRESHOLD = 1e-3

# Variable projection is for a factor with at most this many real unknowns, whose L-BFGS keeps this many pairs.
LARGEST_PROJECTED, PROJECTION_MEMORY = 128, 40
# Its line search ends once the slope has fallen to this share, or after this many exact solves.
WOLFE_SHARE, LINE_SEARCH_TRIALS = 0.7, 12

# Nonlinear models.

# The real unknowns of a problem whose Jacobian is stored dense; and of a pixel or trace in a preconditioner.
LARGEST_CURVE_FIT, WIDEST_BATCH = 64, 8
# Up to this many trust-region problems are decomposed by SVD, which keeps the digits that a Gram matrix loses.
MOST_BY_SVD = 256
# The first trust region, as a share of the start's length; and the least share of that length which any entry has.
FIRST_RADIUS, LEAST_COLUMN_SHARE = 1.0, 0.1
# How often a step is shortened to keep an entry's sign. With none, NIST's MGH10 is lost behind a pole.
HESITATIONS = 4
# An entry is on a plateau if doubling it would change the residual by this share. Rescaling it must gain the second.
PLATEAU_EFFECT, PLATEAU_GAIN = 1e-3, 1e-3
PLATEAU_FACTORS = (0.7, 1.4, 0.5, 2.0, 0.25, 4.0, 0.1, 10.0, 0.03, 30.0, 1e-2, 1e2, 3e-3, 1e-3, 1e3, 1e-4, 1e-5)
# A simulator's Jacobian is checked again at this iteration, since a run that it misleads may never end.
SIMULATOR_RECHECK = 40
# The steps before linear entries are eliminated. With none, two peaks are found from half as many poor starts.
JOINT_STEPS = 5
# The damping of Gauss-Newton steps, relative to the diagonal of the curvature, and its first value.
GAUSS_NEWTON_DAMPING, FIRST_DAMPING = ScaleRule(shrink=0.1, grow=4.0, least=1e-14, most=1e14), 0.1
# Each entry is damped by at least this share of its variable's median.
LEAST_DAMPING_SHARE = 0.1
# The most by which a remembered curvature may exceed the greatest one, when both are taken relative to the objective.
STALEST_CURVATURE = 1e3
# Levenberg-Marquardt steps take new scales and a new radius whenever the misfit has fallen to this share.
RESCALING_FALL = 1e-6
# The shares of a Gauss-Newton step that are tried before its model is solved again.
GAUSS_NEWTON_SHARES = (1.0, 0.4, 0.1)
# Inner iterations end once the latest gain is this share of their mean gain, or at a limit that moves between these.
# A simulator's Jacobian costs nearly as much to apply as to renew, so it has the second share.
TRUNCATION, SIMULATOR_TRUNCATION, FIRST_INNER_STEPS, MOST_INNER_STEPS = 0.15, 0.4, 4, 200
# Just below one, a folded term gives its local curvature and the others about their majorants.
ROUGH_MAJORANT_WEIGHT = 0.9
# The pairs of L-BFGS steps on a costly Jacobian. Kept from one linearisation to the next, they save 40% of the steps.
INNER_MEMORY = 40
# A large run whose gains shrink fourfold at each Gauss-Newton step is on no plateau, and may stop this near.
DEFAULT_NEWTON_GAP = 3e-5

# Penalties with no majorant, torch layers and plug-and-play.

# The nanoseconds of a call of a function in torch or JAX with its gradient, before it touches any data.
AUTODIFF_CALL_NS = 3e5
# The test for a kink takes up to 26 calls. Runs that ended at one took over 1,000 iterations.
STEPS_BEFORE_KINK_TEST = 50
# The number that stands for such a penalty's curvature. It follows each secant, within these factors.
MEASURED_CURVATURE = ScaleRule(shrink=0.1, grow=2.0, least=1e-300, most=1e300)
# The first step is at most this many times as long as the argument.
LONGEST_FIRST_STEP = 10.0
# Its minimum may be zero, so its size counts as at least this share of its decrease, or of its argument's square.
MEASURED_SIZE = 1e-6
# The pairs of its L-BFGS model; and the share of the model's curvature along a step that a pair must keep.
SECANT_MEMORY, POWELL_SHARE = 20, 0.2
# Steps on that model cost no evaluation, so they go on until the latest gain is this share of their mean gain.
SECANT_TRUNCATION = 0.05
# A layer's Newton steps on a small model, and the residual that ends them. gradcheck multiplies an error by 1e6.
POLISHING_STEPS, POLISHED_RESIDUAL = 6, 1e-13
# Plug-and-play takes an objective for a likelihood if its curvature times the sum of the squared strengths reaches
# this. Otherwise its steps would leave over e⁻⁴ of the misfit, and the last coupling is this share of the curvature.
# Deblurring with DnCNN gains 0.2 dB at a quarter, but loses 6 dB at a tenth.
LEAST_DATA_PROGRESS, LAST_COUPLING = 4.0, 0.5
# The most iterations of the smooth fit from which it starts.
SMOOTH_START_STEPS = 200

# The planner.

# A second inner step pays once a whole step costs this many passes over the terms that are not quadratic.
INNER_STEP_RATIO = 20
# A diagonal preconditioner pays once its entries stray this far from their median.
DIAGONAL_SPREAD = 4
# A matrix with this many entries repays compiled sweeps, however short its sides.
SMALLEST_COMPILED_MATRIX = 1 << 17
# The Gram matrices of a weighted block may hold this many entries (128 MiB), or a few times the data's.
LARGEST_GRAM_STACK = 1 << 24
# The most steps of one visit to a block. More would solve for cofactors that are about to move.
MOST_REPEATS = 10

# Starts and saddles.

# The first iterations, on an easier model, end once a sweep gains less than this share of the objective; or at
# this many. They have only to reach the right basin.
START_TOLERANCE, MOST_START_SWEEPS = 1e-4, 50
# The c in the spectral weights (y − 1) / (y + c). A smaller one trusts small moduli more, and slows the search.
SPECTRAL_FLOOR = 0.25
# That search ends once a step raises its quotient, which is below one, by less than this; or at this many steps.
SPECTRAL_TOLERANCE, SPECTRAL_STEPS = 1e-6, 60
# Twice this many random vectors measure the lengths of the operator's rows, to about a third.
ROW_PROBES = 8
# With fewer moduli for each unknown than this, a sparse prior has supports of these shares of their number tried.
AMPLE_MODULI, SPECTRAL_SUPPORTS = 4, (1 / 64, 1 / 32, 1 / 16, 1 / 8)
# The gradients of a test for a saddle: an eighth of the run's iterations, between these. A model whose gradient
# takes under this many nanoseconds gets the most.
FEWEST_ARNOLDI_STEPS, MOST_ARNOLDI_STEPS, CHEAP_GRADIENT_NS = 10, 30, 3e5
# The test's vectors may hold this many entries (256 MiB), if there are more than the fewest.
LARGEST_ARNOLDI_BASIS = 1 << 25
# A step off a saddle must gain this share of the objective, or a flat valley would restart a run without end.
LEAST_SADDLE_GAIN = 1e-7

# Early stopping.

# The noise level is raised by this many standard deviations of χ², so that about one draw in forty exceeds it.
NOISE_DEVIATIONS = 2.0
# A fit with no prior is reported if an answer this many times smaller explains all but this share of the data.
OVERFIT_GROWTH, OVERFIT_GAIN = 3.0, 1e-2
# That answer is sought for a quarter of the run's iterations, between these. Earlier iterates are small on any
# problem whose columns are correlated. A direct solve is given the third number.
FEWEST_OVERFIT_STEPS, MOST_OVERFIT_STEPS, OVERFIT_STEPS_AFTER_SOLVE = 8, 100, 30
# With fewer unknowns it is a regression, whose large coefficients are meant.
FEWEST_OVERFIT_UNKNOWNS = 32

# The driver.

# Iterations between recomputing the terms' arguments, which the steps only update. It costs about one.
REFRESH_PERIOD = 100
# Iterations with no new lowest value or stationarity, after which a run has stalled.
PATIENCE = 200
# A fit of separable classes ends once it has fallen to this share of its first value.
SEPARATED_SHARE = 1e-6
# A minimum may be zero, so a misfit is judged against at least this share of the size of x.
EXACT_FIT = 1e-4

# The interior-point method.

# The relative gap at which it stops. The last three digits cost about two iterations, and make the face clear.
GAP_TOLERANCE = 1e-9
# A residual counts as zero below this share of the terms that it is the sum of.
RESIDUAL_TOLERANCE = 1e-11
# A Newton direction is refined until its equations hold to this share of its own size.
DIRECTION_TOLERANCE = 1e-7
# A step goes at least this share of the way to the boundary of the cones, and further if the predictor did well.
# With 0.99 a long step often blocks the next, which costs a tenth more directions.
BOUNDARY_SHARE = 0.9
# Gondzio's correctors for one direction, and the iterations of one run. Ordinary programs take 8 to 40.
MOST_CORRECTORS, MOST_INTERIOR_ITERATIONS = 2, 200
# The runs that are tried in turn until one succeeds: a multiple of the first point, and the weight of the proximal
# terms. A weight of 10 lets the barrier alone move x by a tenth of its size, which keeps a linear program's iterates
# from running off along an unbounded face; above 30 it costs iterations. Too small a start can jam.
PROGRAMMING_ATTEMPTS = ((1.0, 10.0), (1e-4, 10.0), (1e-8, 10.0), (1e4, 1e-8))
FITTING_ATTEMPTS = ((1.0, 1e-14), (1.0, 10.0), (1e-4, 10.0), (1e5, 1e-14))
# Once x or y has grown by this factor, the program is tested for having no solution.
RUNAWAY = 1e6
# A solve that falls short of its tolerance is still used if its relative gap is below this.
ACCEPTABLE_GAP = 1e-6
# The majorant's weight beside the local Hessian in a proximal Newton step, which a line search guards.
NEWTON_MAJORANT_WEIGHT = ScaleRule(shrink=0.03, grow=30.0, least=1e-9, most=1.0)
# No entry under a power is expected to grow beyond this many times the largest in one step.
MOST_ENTRY_GROWTH = 30.0

# The choice of factorisations.

# Each refinement of an exact solve gains as many digits as the solve kept, so few are ever needed.
MOST_REFINEMENT_STEPS = 4
# No matrix or factor is stored that is predicted to take more bytes than this.
LARGEST_FACTORISATION = 2.0**31
# For predicting costs: the iterations of an interior-point solve, and the Newton steps on a term that is not quadratic.
INTERIOR_ITERATIONS, NEWTON_STEPS = 20, 5
# An interior-point solve is made at once if it takes this many nanoseconds: whatever its fill, and with little fill.
SMALL_SOLVE_NS, SPARSE_SOLVE_NS = 4e7, 1e11
# The same for a linear or quadratic program, or any block with rows of constraints.
PROGRAM_SOLVE_NS = 2e10
# The same if it was asked for.
LONGEST_FORCED_SOLVE = 6e11
# With no more unknowns than this, assembling an opaque operator takes no more applications than the probe that it
# replaces. The second number is for rows of constraints, which first-order steps take thousands to meet.
LARGEST_ASSEMBLED, LARGEST_ASSEMBLED_PROGRAM = 120, 1000
# What the driver and a step spend in Python on an iteration, beyond the step's own predicted cost.
ITERATION_OVERHEAD_NS = 1.5e5
# A first-order run that ends within this many steps has shown the block to be well conditioned.
QUICK_RUN = 50
# After this many first-order steps the default limit is in sight, and a solve of ten times their cost takes over.
LONG_RUN = 4000

# Costly operators.

# A projector has this many views and entries at least. Its first two views' column sums differ by this share at most.
FEWEST_VIEWS, SMALLEST_PROJECTOR, VIEW_MISMATCH = 24, 1 << 18, 0.15
# The views are put in the order of their angles if there are at most this many, since all pairs are compared.
MOST_SORTED_VIEWS = 2048
# Subsets number about this times the root of the views. At 3, the anchored passes of most models fail.
SUBSETS_PER_ROOT, FEWEST_SUBSETS = 1.8, 4
# The passes that need no anchor, the most in all, and the most that may fail.
PLAIN_SUBSET_PASSES, MOST_SUBSET_PASSES, MOST_FAILED_PASSES = 2, 50, 4
# An anchored pass takes each subset this many times, and the priors at every this many steps at least.
SUBSET_ROUNDS, LONGEST_PRIOR_PERIOD = 2, 4
# The greatest angle by which the priors may swing x between two of their uses. From 2 on, the steps would be unstable.
PRIOR_SWING = 1.75
# The step in the majorant's metric, which momentum keeps stable up to 4/3, and the passes that renew that metric.
SUBSET_STEP, SUBSET_METRIC_PASSES = 1.2, (2, 8, 16, 32)
# The momentum is at most 1 - friction / subsets. The friction falls from the first value while the gains shrink slowly.
SUBSET_FRICTION, LEAST_SUBSET_FRICTION = 1.6, 0.4
# A pass that gains this many times the value that it leaves also renews the metric.
FAR_SUBSET_GAIN = 10.0
# After a failed pass, the factors of the step and of the majorant's weight in the curvature.
SUBSET_STEP_CUT, SUBSET_WEIGHT_RISE = 0.85, 15.0
# If the passes end short of the target, the stopping test waits for one sweep for each this many of their steps.
STEPS_PER_WAITING_SWEEP, MOST_WAITING_SWEEPS = 4, 60
# The dual steps of each subset's prox, which starts from the last one's.
SUBSET_DUAL_STEPS = 3
# The ordinary steps that are taken if the first pass fails.
SWEEPS_BEFORE_SUBSETS = 3
# Density weights pay once the densest samples lie this many times denser than the median ones.
LEAST_DENSITY_SPREAD = 6.0
# The share by which a typical row's dual follows its residual at first, how fast that falls, and its least value. On
# radial and spiral MRI with wavelets and total variation, this was steadier than balancing the primal and dual moves.
FIRST_DUAL_RATE, DUAL_RATE_DECAY, LEAST_DUAL_RATE = 0.15, 0.2, 0.05
# From this step on, the duals now and then jump this share of the way. It takes spirals from 2e-4 to the minimum.
FIRST_DUAL_JUMP, DUAL_JUMP = 50, 0.3
# Douglas–Rachford steps are taken if their first metric is under this share of FISTA's. They then save a quarter to
# three quarters of its iterations. Above it, FISTA and L-BFGS need at most 30, and are the faster.
MOST_RACHFORD_METRIC = 0.07
# The relaxation of both kinds of step. It saves a fifth on radial MRI. With more, the values swing and runs stop late.
RACHFORD_RELAXATION, DENSITY_RELAXATION = 1.75, 1.6
# Both hand over after this many steps that gain nothing, or once this share of the value seems to remain.
DUALISED_PATIENCE, DUALISED_ACCURACY = 10, 1e-7
# An inexact prox takes at most this many rounds of this many dual steps.
DUALISED_PROX_ROUNDS, DUALISED_PROX_STEPS = 4, 5

# Compilation.

# A model's loops take 3 to 8 s to compile. A process that has used this much CPU time waits for them, which adds
# about half to it at most, and has them for its next solve.
CPU_SECONDS_BEFORE_WAITING = 10.0

# Stopping. The margins come from traces of 34 convex imaging and regression models, each judged at six targets.

# With no tol or gap given, a run may stop this near the minimum, relative to the objective's size.
DEFAULT_GAP = 1e-4
# Nonconvex runs cross long plateaus, so they need a smaller expected decrease.
DEFAULT_NONCONVEX_GAP = 1e-6
# The history is read at iterations that are this factor apart. Runs then stop at 1.5 times the iterations needed.
HISTORY_WINDOW, TAIL_MARGIN = 1.5, 1.5
# A few conjugate gradient steps see a third of the gap or less. With no smooth term, it is at most about the
# second number times the geometric mean of the decrement and the objective's size.
PROBE_MARGIN, KINK_MARGIN = 3.0, 0.15
# The second for an image under differences, whose entries share one scale. On 20 such models the history and the
# splitting's own estimate were enough, and the larger margin took up to ten times the iterations.
IMAGE_KINK_MARGIN = 0.025
# The conjugate gradient steps of a probe. A large model takes one for every sixteen iterations, within the first two
# numbers, since a longer probe ignores too many bounds. One that is small, is stuck or has few unknowns takes the
# third.
FEWEST_PROBE_STEPS, MOST_PROBE_STEPS, FULL_PROBE_STEPS = 3, 8, 60
# A probe differences a prox about this many spacings from its kinks. In single precision that is a tenth of x.
KINK_CLEARANCE = 300.0
# The history counts only once what remains is this share of all that the run has gained.
SHARE_OF_DECREASE = 0.03
# Below this many entries an iteration's time is mostly that of its calls.
LARGEST_SMALL_MODEL = 4096
# A run goes on towards tol for this share of its length; or, if the model is small, for this many nanoseconds.
CHEAP_DIGITS_SHARE, CHEAP_DIGITS_NS = 0.15, 1e9
# With gap= given, a run waits this many times its length for a certificate to catch up with the estimate.
CERTIFICATE_PATIENCE = 10

# Sensitivities.

# The weight of a direction that a kink or a bound holds, over the curvature that it competes with. A factorisation
# bears a large one, which the slow modes of higher differences need. Conjugate gradients pay for its root.
FACTORED_STIFFNESS, ITERATED_STIFFNESS = 1e9, 1e2
# Nanoseconds that a factorisation of the Hessian may take: before one solve has tried iterating, and at most.
GRADIENT_BUDGET, LAPLACE_BUDGET = 1e7, 1e10
# A factorisation is also worth this many products with the Hessian, the fewest that conjugate gradients take.
PRODUCTS_PER_SOLVE = 30
# The relative residual of a solve with the Hessian, as a range: when it is factored, and when it is not.
FACTORED_TOLERANCES, ITERATED_TOLERANCES = (1e-11, 1e-7), (1e-7, 2e-4)
MOST_CONJUGATE_GRADIENTS = 5000
# Samples behind a standard deviation that is not exact. Its relative error is 1 / √(2 × this), or 5%.
LAPLACE_PROBES = 200

# Warnings.

# A real variable draws a warning if this share of the length of Aᴴ data is imaginary. Noise at a tenth of the signal's
# level gives 0.07, and a phase of 15 degrees 0.26.
IMAGINARY_SHARE = 0.25

# Approximate adjoints

# This many vectors on each side give its square of dot tests, for four times as many applications.
UNMATCHED_PROBES = 4
# A larger relative error on the operator's range means that rmatvec is some other map. Unrelated maps give about 1.
LARGEST_MISMATCH = 0.7
# A run ends once its last third has gained this many times tol of the objective's size. scikit-image's pair ends
# about 1e-3 above the minimum however long it runs.
UNMATCHED_GAIN = 10.0
FEWEST_UNMATCHED_STEPS = 20

# PyProximal's operators

# Its bisections and Dykstra iterations stop at about 1e-5 whatever the data's scale, which leaves a projection outside
# its own set. A copy gets at least these settings.
BORROWED_SETTINGS = {"xtol": 1e-24, "maxiter": 200, "tol": 1e-11, "niter": 2000}
# A point that its projection moves by less than this share of its length is in the set, by the operator's own verdict.
# An iterative projection moves even its own results a little.
BORROWED_SET_SLACK = {False: 1e-9, True: 1e-5}
# A prox is refused if another point is better by this share, a tenth of the default accuracy.
BORROWED_PROX_EXCESS = 1e-5
