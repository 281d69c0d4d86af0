from iterlap_jax._compare import GridComparison, compare_on_grid, grid
from iterlap_jax._constraints import greater_than, interval, less_than, ordered, positive, simplex
from iterlap_jax._fit import UnreliableFitWarning, fit
from iterlap_jax._methods import IterLap, Laplace, ModIterLap, RefinedIterLap
from iterlap_jax._mixture import GaussianMixture
from iterlap_jax._result import Fit
from iterlap_jax._status import Status
