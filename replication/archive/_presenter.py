"""Prose, tables and figures for notebooks, marked as synthetic whenever their data are."""

from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import dedent
from typing import Any

import pandas as pd

from replication._errors import check_choice
from replication.archive._templates import render
from replication.datasets import Dataset

# Claims travel in the executed notebook's own outputs, so it is a complete record by itself.
RECORD_TYPE = "application/vnd.cluster-replication.record+json"
SCALES = ("quick", "full")


def _display(bundle: dict[str, Any]) -> None:
    from IPython.display import display

    display(bundle, raw=True)


def record(facts: dict[str, Any], html: str) -> None:
    _display({RECORD_TYPE: facts, "text/html": html})


def replications(published: int, scale: str) -> int:
    """The paper's count at full scale; at quick scale a twentieth of it, and at least 200."""
    check_choice("scale", scale, SCALES)
    return published if scale == "full" else min(published, max(published // 20, 200))


class Presenter:
    """Shows results computed from `dataset`, if they come from one."""

    def __init__(self, dataset: Dataset | None = None) -> None:
        self._dataset = dataset
        self._synthetic = dataset is not None and dataset.synthetic

    def banner(self) -> None:
        """Say what the data are, and record their checksum."""
        if dataset := self._dataset:
            facts = {"data": {dataset.name: dataset.sha256}}
            record(facts, render("banner.html", dataset=dataset))

    def say(self, text: str) -> None:
        """Markdown. Build it with an f-string, so that its numbers are the computed ones."""
        mark = "**Synthetic data, so not a finding.** " if self._synthetic else ""
        _display({"text/markdown": mark + dedent(text).strip()})

    def finding(self, headline: str, text: str, *, erratum: bool = False) -> None:
        """Something the papers do not say. With real data it also goes on the front page."""
        text = " ".join(text.split())
        self.say(f"**{headline}.** {text}")
        if not self._synthetic:
            finding = {"headline": headline, "text": text, "erratum": erratum}
            _display({RECORD_TYPE: {"findings": [finding]}})

    def table(self, frame: pd.DataFrame, caption: str, digits: int = 3) -> None:
        html = frame.rename_axis(index=None, columns=None).to_html(
            float_format=f"{{:z.{digits}f}}".format, na_rep="", border=0
        )
        shown = render("table.html", table=html, caption=caption, synthetic=self._synthetic)
        _display({"text/html": shown})

    @contextmanager
    def plot(self, description: str, **layout: Any) -> Iterator[Any]:
        """Axes in the report's style, shown on leaving the block.

        `description` is the alternative text. `layout` takes `rows`, `columns` and `height`, and
        the options of Matplotlib's `subplots`.
        """
        from IPython.display import display

        from replication._figures import figure

        with figure(description, **layout) as (drawn, axes):
            yield axes
            if self._synthetic:
                drawn.suptitle(
                    "Synthetic data: a demonstration only", color="#A33D00", weight="bold"
                )
        display(drawn)
