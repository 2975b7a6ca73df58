import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from nmhsic import independence_test
from nmhsic.causal import rank_dags

NAMES = [r"$\nonsense{ in US$", "a \"b\" 'c'", "<b>&"]


def rendered(subject):
    figure = Figure()
    ax = subject.plot(figure.add_subplot())
    figure.savefig(io.BytesIO(), format="png")  # would fail if a name were read as mathematics
    return ax


@pytest.mark.parametrize("null", ["permutation", "gamma"])
def test_the_null_distribution(rng, null):
    result = independence_test(
        dict(zip(NAMES, rng.normal(size=(3, 300)), strict=True)), null=null, rng=0
    )
    ax = rendered(result)
    density, edges, _ = ax.patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(1, abs=0.002)
    assert [line.get_xdata()[0] for line in ax.lines] == [result.critical_value, result.statistic]
    assert ax.get_title().startswith(", ".join(NAMES))


def test_a_far_statistic_is_marked_as_off_the_scale(rng):
    x = rng.normal(size=300)
    assert "off the scale" in rendered(independence_test(x, x, null="gamma")).lines[-1].get_label()


def test_graphs_and_rankings_keep_names_as_text(rng):
    table = dict(zip(NAMES, rng.normal(size=(3, 300)).cumsum(axis=0), strict=True))
    ranking = rank_dags(table, "complete", rng=0)
    texts = [text.get_text() for text in rendered(ranking.best).texts]
    assert texts == [*NAMES, "", "", ""]  # then one arrow for each edge
    assert 10 ** rendered(ranking).lines[0].get_ydata() == pytest.approx(
        [g.pvalue for g in ranking]
    )
    assert list(ranking.best.to_networkx()) == NAMES
    assert set(ranking.best.to_dataframe().to_numpy().ravel()) == set(NAMES)


def test_a_combined_test_shows_its_parts(rng):
    table = {f"${m}": column for m, column in enumerate(rng.normal(size=(6, 200)))}
    table["$1"] += table["$0"]
    result = independence_test(table, rng=0)
    ax = rendered(result)
    assert ax.get_yticklabels()[0].get_text() == "the pair $0 and $1"
    lengths = [-part["log_pvalue"] / np.log(10) for part in result.parts]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(lengths)
