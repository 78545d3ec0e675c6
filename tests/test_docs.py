import doctest
import importlib
import re
from collections import Counter

import pytest
from support import ROOT

from replication.archive import read_results

PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted((ROOT / "docs").glob("*.md"))]
README = PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_lead_somewhere(page):
    outcome = doctest.testfile(str(page), False, optionflags=doctest.ELLIPSIS, encoding="utf-8")
    assert outcome.failed == 0
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_readme_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1])
    assert "Wild bootstrap" in capsys.readouterr().out


def test_the_readme_totals_are_the_archives():
    claims = read_results(ROOT / "report/archive")["claims"]
    for verdict, count in Counter(claim["verdict"] for claim in claims).items():
        assert f"| {verdict} | {count} |" in README


@pytest.mark.parametrize("module", ["", ".datasets", ".simulation", ".archive"])
def test_every_public_name_is_documented(module):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    package = importlib.import_module(f"replication{module}")
    for name in package.__all__:
        assert f"`{name}`" in page
        assert getattr(package, name).__doc__
