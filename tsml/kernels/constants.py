"""Numbers on which all kernels must agree. The compiled ones hold copies, so a change here recompiles them."""

import math

import numpy as np

DENSITY = 1 / math.sqrt(2 * math.pi)  # φ(0)
LOG_DENSITY = math.log(DENSITY)
FAR = 1e14  # stands in for an infinite bound; its tenth power is finite
# An interval this narrow, in standard deviations, is a density times its width: the difference of
# two probabilities would lose more digits than that approximation does.
NARROW = 1e-6
SINGULAR = 1e-14  # a variance given other cells that is this share of the whole is rounding error
BITS = 30  # of a uniform point: u = ((point XOR shift) + ½) / 2^BITS
WIDTH = 16  # draws or nodes that the CPU takes at once: two AVX-512 registers, of which one hides the other's latency

# Student errors; tsml.kernels.torch.student has the method.
BEND = 2 / 3  # of the map from a normal node to the logarithm of a gamma variable
DEEPEST = 36.0  # a logarithm of w that lies further below its mode counts as this far, so that no interval vanishes
EXCESS = tuple(1 / math.factorial(k) for k in range(2, 12))  # (exp(u) − 1 − u) / u², for |u| ≤ 0.1
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)  # a · S(a) in powers of 1/a², for a ≥ 10

# The filter of misreported choices.
LEVELS = 65_535  # a proposal's chance is a whole number of these, so that a plan takes two bytes a cell
REACH = 30.0  # an index further from zero counts as this far, which keeps every probability above zero

# The bivariate integral of tsml.kernels.torch.bivariate. Its rules are (2, nodes): nodes on (0, 1), and weights.
DEPTH = 40.0  # the integrand is followed until its logarithm has fallen by this much
TINY = 1e-60  # stands in for u² or v² of zero
PANEL = 16  # nodes
PLAIN = (np.stack(np.polynomial.legendre.leggauss(PANEL)) + [[1], [0]]) / 2  # one Gauss-Legendre panel
_EDGES = np.linspace(0, 1, 9)[:, None] ** 2  # of eight panels that widen away from zero
_WIDTHS = np.diff(_EDGES, axis=0)
GRADED = np.stack([(_EDGES[:-1] + _WIDTHS * PLAIN[0]).ravel(), (_WIDTHS * PLAIN[1]).ravel()])

# Polynomials from the constant term up, as experiments/fit_approximations.py derives them; good to about 1e-15.
#   EXP       exp(x), for |x| ≤ ½ log 2
#   LOG       2 atanh(s) / s as a function of s², for |s| ≤ 0.172
#   TAIL      Φ(−t) · exp(t²/2), for t ≥ 0
#   QUANTILE  t / r, where r = √(−log Φ(−t)) − √(log 2), for log Φ(−t) ≥ QUANTILE_FLOOR
QUANTILE_FLOOR = -700.0
# fmt: off
EXP_TOP = (
    1.0, 1.0, 0.5000000000000018, 0.16666666666666147, 0.041666666666493046, 0.00833333333356924,
    0.001388888895116179, 0.00019841269413619963, 2.4801486577206558e-05, 2.7557638441171574e-06,
    2.763227585324188e-07, 2.498948182330069e-08,
)
LOG_TOP = (
    2.0, 0.6666666666666765, 0.39999999999301233, 0.28571428760875606, 0.22222197033122945, 0.1818363290083849,
    0.15312496892686697, 0.14810024373743014,
)
TAIL_TOP = (
    0.49999999999999983, 0.8014373018075092, 0.6331778202190642, 0.3176988694728531, 0.11062100566531097,
    0.02763217513158437, 0.0049555399605301234, 0.0006180920753010215, 4.9110190581015564e-05,
    1.928622066390453e-06,
)
TAIL_BOTTOM = (
    1.0, 2.4007591644178237, 2.681884311934918, 1.8408137633352475, 0.8625662937393861, 0.2894612338214153,
    0.07080324989675932, 0.012544797573076076, 0.001554161410879722, 0.0001231009922828854, 4.8343386026915775e-06,
)
QUANTILE_TOP = (
    2.086904928502302, 8.08649117056415, 12.805368825430559, 10.853260145119892, 5.430684800110501,
    1.6629296558257385, 0.3081057310726295, 0.03242887277478589, 0.001728631196817593, 3.895810419684031e-05,
    2.5805217067670933e-07,
)
QUANTILE_BOTTOM = (
    1.0, 4.106866219665945, 6.900863324621109, 6.1949492219499165, 3.2668465524916717, 1.047693105131177,
    0.2022341291739503, 0.022007312291291208, 0.0012001708003541172, 2.739593958018461e-05, 1.8247001029248665e-07,
)
# The same for single precision, good to about 5e-8.
SINGLE_EXP_TOP = (1.0, 1.00000004, 0.499999915, 0.166664208, 0.0416683585, 0.00837477779, 0.00138294115)
SINGLE_LOG_TOP = (2.0, 0.666668155, 0.39974837, 0.299247193)
SINGLE_TAIL_TOP = (0.500000019, 0.473930938, 0.210782264, 0.0502351579, 0.0056235842)
SINGLE_TAIL_BOTTOM = (1.0, 1.74574883, 1.31444647, 0.542428511, 0.125921151, 0.0140962346)
SINGLE_QUANTILE_TOP = (2.0869048, 3.47422754, 1.72240288, 0.288280792, 0.0123357404)
SINGLE_QUANTILE_BOTTOM = (1.0, 1.89676451, 1.07745889, 0.196666444, 0.0087221983)
# fmt: on
