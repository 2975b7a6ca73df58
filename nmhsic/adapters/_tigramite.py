"""The test that tigramite's searches call. This module imports that library."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp
from tigramite.independence_tests.independence_tests_base import CondIndTest

from nmhsic._api.conditional import conditional_test
from nmhsic._common.arrays import HostArray
from nmhsic._common.options import Seed
from nmhsic._common.random import draw_seed
from nmhsic._compute.resources import DEFAULT_MAX_MEMORY
from nmhsic._data.columns import Factor
from nmhsic._data.tables import Separate


class TigramiteTest(CondIndTest):
    """This is the conditional test under tigramite's interface.

    That library asks for a value, and then for that value's p-value without showing the data. So
    the value is a function of the p-value and the number of rows, which can be inverted.
    """

    measure, two_sided = "nmhsic", False

    def __init__(
        self,
        mask_type: str | None,
        *,
        refine: bool = True,
        n_resamples: int = 999,
        rng: Seed = None,
        workers: int | None = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(mask_type=mask_type, significance="analytic")
        # Every test gets the same seed, so that their order does not matter.
        self._options: dict[str, Any] = {
            "refine": refine,
            "n_resamples": n_resamples,
            "rng": draw_seed(rng),
            "workers": workers,
            "max_memory": max_memory,
        }

    def get_dependence_measure(
        self, array: HostArray, xyz: HostArray, data_type: HostArray | None = None
    ) -> float:
        """Test the rows of ``array``, of shape (variables, steps), that ``xyz`` marks 0 and 1.

        Those marked 2 are given. ``data_type`` has the array's shape, and is 1 for a category.
        """
        roles: list[dict[str, Any]] = [{}, {}, {}]
        for i, (column, role) in enumerate(zip(self._without_copies(array), xyz, strict=True)):
            is_category = data_type is not None and bool(data_type[i].all())
            roles[role][f"column {i}"] = _factor(column) if is_category else column
        x, y, given = roles
        result = conditional_test(
            Separate(X=x, Y=y), given=given or None, time=False, progress=False, **self._options
        )
        score = abs(float(ndtri_exp(result.log_pvalue - math.log(2))))
        return score / math.sqrt(array.shape[1] + score**2)

    def _without_copies(self, array: HostArray) -> HostArray:
        """Keep each step once. A bootstrap repeats steps, and the copies would look dependent."""
        frame = getattr(self, "dataframe", None)
        if frame is None or frame.bootstrap is None:
            return array
        # Categories can repeat their values at different steps, so the steps' numbers count too.
        steps = np.concatenate([*frame.use_indices_dataset_dict.values()])
        keys = np.vstack([steps, array]) if len(steps) == array.shape[1] else array
        return array[:, np.sort(np.unique(keys, axis=1, return_index=True)[1])]

    def get_analytic_significance(self, value: float, T: int, dim: int, xyz: HostArray) -> float:
        """Recover the p-value from a ``value`` that `get_dependence_measure` gave on T steps."""
        return float(2 * ndtr(-value * math.sqrt(T / (1 - value**2))))


def _factor(column: HostArray) -> Factor:
    """Declare a vector of codes to be a category."""
    levels, codes = np.unique(column, return_inverse=True)
    return Factor(codes, levels.tolist())
