"""Run the code in the README and the docs, and check the output that they show."""

import os
import re
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from benchmarks.common import markdown
from nmhsic._hsic import auto

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}

    def run(block):
        code, shown = block.groups()
        if not code.startswith("# Needs "):
            exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        return block[0] if shown is None else f"```python\n{code}```\n\n```text\n{printed}```\n"

    text = page.read_text("utf-8")
    current = BLOCK.sub(run, text)
    plt.close("all")
    if os.environ.get("NMHSIC_UPDATE_DOCS"):
        page.write_text(current, "utf-8")
        for picture in tmp_path.glob("*.png"):
            shutil.copy(picture, ROOT / "docs/pictures")
    assert current == page.read_text("utf-8")


def test_the_manual_shows_the_decision_table():
    tables = {
        "Estimator": (
            auto.ESTIMATOR,
            lambda x: "With landmarks" if x == "landmarks" else f'`"{x}"`',
        ),
        "Null of the plain test": (auto.NULL, '`"{}"`'.format),
        "Landmarks": (auto.LANDMARKS, str),
    }
    current = "\n".join(
        markdown(["When", name, "Why"], [(r.when, spell(r.choice), r.because) for r in rules])
        for name, (rules, spell) in tables.items()
    )
    page = ROOT / "docs/method.md"
    before, _, after = re.split(r"(?s)(<!-- auto -->\n.*?<!-- end -->)", page.read_text("utf-8"))
    expected = f"{before}<!-- auto -->\n\n{current}\n<!-- end -->{after}"
    if os.environ.get("NMHSIC_UPDATE_DOCS"):
        page.write_text(expected, "utf-8")
    assert page.read_text("utf-8") == expected
