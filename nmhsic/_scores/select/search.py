"""Forward selection with a backward pass.

Each step screens three kinds of term: a column's scores, their products with a chosen column's, and
as a last resort the products of any two columns. The sandwich then tests the best few, against
Bonferroni's bound for all that were screened.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmhsic._common.arrays import Array, HostArray
from nmhsic._scores.select.columns import Columns
from nmhsic._scores.select.model import Fit, Model
from nmhsic._scores.select.screens import Proposal, Screens

_ALONE, _WITH_A_CHOSEN, _ANY_PAIR = 0.6, 0.25, 0.15
"""The three searches have these shares of the level."""
_MOST_TESTED = 6
"""A step ends in failure once so many of the best proposals have failed their tests."""
_MOST_SHORTFALL = 2.0
"""A term is not tested if the screen leaves its log p further than this from the bound."""
_INTERACTIONS_AT_ONCE = 2
_LEAST_SHARE_FREE = 0.5
"""The search stops once the terms have taken the rest of the rows' degrees of freedom."""
_LEAST_INTERACTION = 0.01
"""A weaker interaction is not reported, since a mere change of the target's scale makes some."""
_LEAST_LIKENESS = 0.5
"""A chosen column stands in for another if either explains this much of the other."""


@dataclass(frozen=True)
class Choice:
    """A chosen column. Columns are known by their positions among the candidates."""

    proposal: Proposal
    log_pvalue: float
    """It is that of the term by which the column came in, and allows for the search."""
    design_effect: float


class Search:
    """This is the state of one selection. The ``given`` columns are in the model throughout."""

    def __init__(self, columns: Columns, model: Model, given: Sequence[int], alpha: float) -> None:
        self.columns, self.model, self.screens = columns, model, Screens(columns, model)
        self.chosen: dict[int, Choice] = {}
        self._log_alpha, self._leading = math.log(alpha), dict[int, Array]()
        self._is_open = np.ones(len(columns), dtype=bool)
        """A column may come in only once, so that the search ends."""
        self._count = len(columns) - len(given)
        for i in given:
            self._add_column(i)
        self.screens.refresh(model.fit(), None)
        self._relevance = self.screens.alone(model.fit())[0]

    def run(self, most: int | None) -> Iterator[None]:
        """Choose the significant columns, and then the best of the others up to ``most``.

        It yields after each step, for a progress bar.
        """
        limit = self._count if most is None else min(most, self._count)
        is_changed = True
        while is_changed:
            while len(self.chosen) < limit and self._step_forward(limit - len(self.chosen)):
                yield
            changes = [self._step_back(i) for i in list(self.chosen)]
            is_changed = any(changes)
        while most is not None and len(self.chosen) < limit:
            self._fill()
            yield
        self.screens.refresh(self.model.fit(), None)

    def shares_added(self) -> HostArray:
        """Return the share of the target's variance that each chosen column adds to the earlier."""
        order = list(self.chosen)
        fits = (self.model.fit(self.model.holding(order[k:])) for k in range(len(order) + 1))
        left = np.array([np.trace(fit.covariance) for fit in fits])
        return (-np.diff(left) / left[0]).clip(0)

    def best_left_out(self) -> int | None:
        """Return the unchosen column with the most evidence by itself, if there is any."""
        others = [i for i in range(len(self.columns)) if i not in self._leading]
        return max(others, key=self._relevance.__getitem__, default=None)

    def partners(self) -> dict[int, list[int]]:
        """List the columns with which each chosen one interacts, the strongest first."""
        model, count = self.model, 1 if self.model.target.is_ordered else None

        def left(*without: frozenset[int]) -> float:
            return float(np.diagonal(model.fit(without).covariance)[:count].sum())

        least = left() + _LEAST_INTERACTION * left(*model.holding(self.chosen))
        pairs = {key: left(key) for key in model.terms if len(key) == 2}
        entries = {frozenset([c.proposal.column, c.proposal.partner]) for c in self.chosen.values()}
        shown = [
            key
            for key in sorted(pairs, key=lambda key: -pairs[key])
            if pairs[key] > least or key in entries
        ]
        return {i: [j for key in shown if i in key for j in key - {i}] for i in self.chosen}

    def stood_in_for(self) -> dict[int, list[int]]:
        """Give each unchosen column to the chosen one that it resembles most, the closest first."""
        found: dict[int, list[int]] = {i: [] for i in self.chosen}
        if not found:
            return found
        terms = [self.model.terms[frozenset([i])] for i in found]
        likeness = np.array([self.screens.shares_explained(term) for term in terms])
        likeness[:, list(self._leading)] = 0
        closest, order = likeness.max(axis=0), list(found)
        for j in np.argsort(-closest)[: np.count_nonzero(closest >= _LEAST_LIKENESS)].tolist():
            found[order[likeness[:, j].argmax()]].append(j)
        return found

    def _step_forward(self, room: int) -> bool:
        """Add the best term that is significant, and say whether there was one."""
        fit, partners = self.model.fit(), list(self._leading)
        if fit.dof < _LEAST_SHARE_FREE * self.model.n_effective:
            return False
        evidence = self.screens.refresh(fit, self._stacked_partners() if partners else None)
        proposals = self._best_alone(*self.screens.alone(fit))
        # Each candidate is tried with each partner twice, by one score and by two.
        log_share = math.log(_WITH_A_CHOSEN / (2 * self._count * max(len(partners), 1)))
        evidence[~self._is_open] = 0
        for flat in _largest(evidence.ravel()):
            i, partner, size = map(int, np.unravel_index(flat, evidence.shape))
            proposals.append(
                Proposal(i, partners[partner], size + 1, log_share, evidence.flat[flat])
            )
        if (choice := self._first_to_pass(proposals, fit)) is None and room > 1 and self._count > 1:
            log_share = math.log(_ANY_PAIR / math.comb(self._count, 2))
            pairs = self.screens.of_all_pairs(fit, _MOST_TESTED)
            proposals = [
                Proposal(i, j, 1, log_share, found)
                for found, i, j in pairs
                if self._is_open[[i, j]].all()
            ]
            choice = self._first_to_pass(proposals, fit)
        # A copy's products would otherwise make up for those of the column that it copies.
        if choice and (choice.proposal.partner is None or not self._add_clear_interactions()):
            self._take(choice)
        return choice is not None

    def _step_back(self, i: int) -> bool:
        """Drop column i if the others make it needless, or swap it for a better one.

        An early choice was made amid much noise, and may have been only a copy of the right column.
        """
        if i not in self.chosen:
            return False
        choice = self.chosen[i]
        whole = self.model.fit()
        fit = self.model.fit(self.model.holding([i]))
        self.screens.refresh(whole, None)
        own = self.screens.alone(fit)
        rival = max(self._best_alone(*own), key=lambda proposal: proposal.margin, default=None)
        evidence = max(own[0][i], self.screens.between(fit, whole))
        log_share = math.log(_ALONE * own[2][i] / self._count)
        if (
            rival
            and choice.proposal.partner is None
            and rival.margin > own[0][i] + log_share
            and (better := self._first_to_pass([rival], fit))
        ):
            order = [rival.column if j == i else j for j in self.chosen]
            self._drop(i)
            self._take(better)
            self.chosen = {j: self.chosen[j] for j in order}
            return True
        # The screen takes the rows as independent, so the sandwich decides where that could matter.
        if evidence / choice.design_effect + log_share > -self._log_alpha or (
            self._first_to_pass([replace(choice.proposal, evidence=evidence)], fit)
        ):
            return False
        self._drop(i)
        return True

    def _fill(self) -> None:
        """Add a column although none is significant.

        What is left of the target is then mostly noise, so its own relevance counts too.
        """
        fit = self.model.fit()
        self.screens.refresh(fit, None)
        evidence, sizes, weights = self.screens.alone(fit)
        merits = evidence + self._relevance
        merits[list(self._leading)] = -1
        i = int(merits.argmax())
        log_share = math.log(_ALONE * weights[i] / self._count)
        self._take(self._tested(Proposal(i, None, sizes[i], log_share, evidence[i]), fit))

    def _best_alone(
        self, evidence: HostArray, sizes: HostArray, weights: HostArray
    ) -> list[Proposal]:
        log_shares = np.log(_ALONE * weights / self._count)
        best = _largest(np.where(self._is_open, evidence + log_shares, -np.inf))
        return [
            Proposal(i, None, sizes[i], log_shares[i], evidence[i])
            for i in best
            if self._is_open[i]
        ]

    def _first_to_pass(self, proposals: Iterable[Proposal], fit: Fit) -> Choice | None:
        for proposal in sorted(proposals, key=lambda some: -some.margin)[:_MOST_TESTED]:
            if proposal.margin < -self._log_alpha - _MOST_SHORTFALL:
                break
            if (choice := self._tested(proposal, fit)).log_pvalue <= self._log_alpha:
                return choice
        return None

    def _tested(self, proposal: Proposal, fit: Fit) -> Choice:
        functions = self.columns.scores_of(proposal.column)
        functions = functions[: min(proposal.size, functions.shape[0]), :]
        if proposal.partner is not None:
            functions = self._products(
                functions, self.columns.scores_of(proposal.partner)[: proposal.size, :]
            )
        log_pvalue, design_effect = self.model.test(functions, fit)
        return Choice(proposal, min(log_pvalue - proposal.log_share, 0.0), design_effect)

    def _take(self, choice: Choice) -> None:
        """Add a term, with those of its columns that are new."""
        column, partner = choice.proposal.column, choice.proposal.partner
        for i in (column, partner):
            if i is not None and i not in self._leading:
                self._add_column(i)
                self.chosen[i] = choice
        if partner is not None:
            self._add_interaction(column, partner)
        self._add_clear_interactions()

    def _add_clear_interactions(self) -> bool:
        """Add the strongest few among the model's own columns, and say whether there were any."""
        if len(members := list(self._leading)) < 2:
            return False
        evidence = self.screens.among(self.model.fit(), self._stacked_partners()).max(axis=2)
        evidence, count = np.triu(evidence, 1).ravel(), len(self.model.terms)
        # Bonferroni's bound is for the k²/2 pairs, each by one score and by two.
        bound = 2 * math.log(len(members)) - self._log_alpha
        for flat in _largest(evidence, _INTERACTIONS_AT_ONCE):
            if evidence[flat] > bound:
                self._add_interaction(*(members[k] for k in divmod(flat, len(members))))
        return len(self.model.terms) > count

    def _add_column(self, i: int) -> None:
        scores = self.columns.scores_of(i)
        self.model.add(frozenset([i]), scores)
        self._leading[i] = self.model.backend.xp.asarray(scores[:2, :], copy=True)
        self._is_open[i] = False

    def _add_interaction(self, i: int, j: int) -> None:
        if (key := frozenset([i, j])) not in self.model.terms:
            self.model.add(key, self._products(self._leading[i], self._leading[j]))

    def _drop(self, i: int) -> None:
        self.model.drop(i)
        del self.chosen[i], self._leading[i]

    def _products(self, first: Array, second: Array) -> Array:
        return self.model.backend.xp.reshape(first[:, None, :] * second, (-1, first.shape[1]))

    def _stacked_partners(self) -> Array:
        return self.model.backend.xp.stack(list(self._leading.values()))


def _largest(values: HostArray, most: int = _MOST_TESTED) -> list[int]:
    """Return the positions of the few largest values, with the largest first."""
    some = np.argpartition(-values, most)[:most] if len(values) > most else np.arange(len(values))
    return some[np.argsort(-values[some], kind="stable")].tolist()
