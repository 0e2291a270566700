"""The command that rewrites the figures, on a copy of the pages and with mock benchmarks."""

import shutil
import sys

import pytest
from servers import HERE, run

REPOSITORY = HERE.parents[3]
WRITTEN = ["README.md", "docs/benchmarks.md", "docs/charts/headlines.svg"]
PRINTED = """Notes

| Work | Plait | Peer | Peer's figure | Ratio | Target |
|---|--:|---|--:|--:|---|
| 99 queries | 7.77 s | DuckDB 9 | 3.33 s | 2.33 | at most 1.5: **missed** |

| Query (ms) | Plait |
|--:|--:|
| 1 | 4444 |
"""


@pytest.fixture
def figures(tmp_path):
    """Gives the outcome, and the new text of each file that has changed."""
    shutil.copytree(REPOSITORY / "docs", tmp_path / "docs")
    shutil.copytree(REPOSITORY / "benchmarks", tmp_path / "benchmarks")
    shutil.copy(REPOSITORY / "README.md", tmp_path)

    def figures(*arguments, status=0):
        (tmp_path / "printed").write_text(PRINTED)
        (tmp_path / "benchmarks/run").write_text(f"#!/bin/sh\ncat printed\nexit {status}\n")
        script = tmp_path / "benchmarks/figures.py"
        done = run(sys.executable, "-B", script, *arguments, check=False)
        texts = {name: (tmp_path / name).read_text() for name in WRITTEN}
        return done, {
            name: text for name, text in texts.items() if text != (REPOSITORY / name).read_text()
        }

    return figures


def test_the_readme_has_the_figures_of_the_manual(figures):
    done, changed = figures("--no-run")
    assert (done.returncode, list(changed)) == (0, [])


def test_a_run_rewrites_its_table_the_readme_and_the_chart(figures):
    readme, page, chart = figures("tpcds")[1].values()
    assert "| TPC-DS, scale 1 | 7.77 s | DuckDB | 3.33 s |" in readme
    assert ">0.43×<" in chart
    added = set(page.splitlines()) - set((REPOSITORY / WRITTEN[1]).read_text().splitlines())
    assert added == {PRINTED.splitlines()[4]}


@pytest.mark.parametrize(
    ("name", "status", "complaint"),
    [("tpcds", 1, "has failed"), ("tpcx", 0, "No table comes from tpcx"), ("maps", 0, "no rows")],
)
def test_a_failure_is_named_and_spares_the_readme(figures, name, status, complaint):
    done, changed = figures(name, status=status)
    assert done.returncode == 1
    assert complaint in done.stderr
    assert "README.md" not in changed
