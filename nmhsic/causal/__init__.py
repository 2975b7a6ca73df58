"""Causal discovery under additive or location-scale noise.

Each node is regressed on its parents, and the residuals are tested for joint independence. The
p-values are approximate, because the residuals are fitted to the same rows that test them.
"""

from nmhsic.causal._discover import discover
from nmhsic.causal._rank import rank_dags
from nmhsic.causal._results import Graph, Ranking

__all__ = ["Graph", "Ranking", "discover", "rank_dags"]
