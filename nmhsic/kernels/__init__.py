"""Kernels: how alike two values of one variable are.

Wherever a kernel is expected you may also pass its name in lower case, or a function
``f(left, right)`` that takes two batches of values and returns their matrix of similarities.
"""

from nmhsic.kernels._base import Kernel
from nmhsic.kernels._discrete import Discrete
from nmhsic.kernels._linear import Linear
from nmhsic.kernels._precomputed import Precomputed
from nmhsic.kernels._radial import Gaussian, Laplace, Matern
from nmhsic.kernels._standardised import Standardised

__all__ = [
    "Discrete",
    "Gaussian",
    "Kernel",
    "Laplace",
    "Linear",
    "Matern",
    "Precomputed",
    "Standardised",
]

# So that pickles name the public path. Older ones name the modules above, which must stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
