"""The papers' printed numbers."""

from dataclasses import dataclass
from functools import cache

import pandas as pd

from replication._errors import unknown_name
from replication._paths import PUBLISHED

PAPERS = {
    "powell": "Powell",
    "bester_conley_hansen": "Bester, Conley and Hansen",
    "ibragimov_mueller": "Ibragimov and Müller",
    "lee_steigerwald": "Lee and Steigerwald",
    "cameron_miller": "Cameron and Miller",
}


@dataclass(frozen=True)
class Printed:
    """A number as the paper prints it: `-0.27`, `8.4%`, or a bound such as `>10%`."""

    text: str
    rounded_up: bool = False

    @property
    def bound(self) -> str:
        return self.text[0] if self.text[0] in "<>" else ""

    @property
    def percent(self) -> bool:
        return self.text.endswith("%")

    @property
    def decimals(self) -> int:
        return len(self.text.rstrip("%").partition(".")[2])

    @property
    def value(self) -> float:
        return float(f"{self.text.strip('<>%')}e{-2 * self.percent}")

    @property
    def last_digit(self) -> float:
        return 10.0 ** -(self.decimals + 2 * self.percent)

    def alike(self, value: float) -> str:
        """Another number in this one's units, with a digit to spare."""
        if float(value).is_integer() and not self.decimals and not self.percent:
            return f"{value:.0f}"
        spare = self.decimals + (abs(value) < 0.1)
        decimals = spare if self.percent else min(max(self.decimals + 1, 3), 4)
        return f"{value * 100**self.percent:z.{decimals}f}{'%' * self.percent}"


@cache
def printed_cells(paper: str, exhibit: str) -> dict[tuple[str, str], Printed]:
    if paper not in PAPERS:
        raise unknown_name("paper", paper, PAPERS)
    table = pd.read_csv(PUBLISHED / f"{paper}.csv", dtype=str, keep_default_na=False)
    if exhibit not in set(table.exhibit):
        raise unknown_name("exhibit", exhibit, table.exhibit.unique())
    cells = table[table.exhibit == exhibit].itertuples()
    return {(c.row, c.column): Printed(c.printed, c.rounding == "up") for c in cells}


def published_table(paper: str, exhibit: str) -> pd.DataFrame:
    """An exhibit's printed numbers, in the paper's order. Percentages become fractions."""
    values = pd.Series({cell: p.value for cell, p in printed_cells(paper, exhibit).items()})
    rows, columns = (values.index.unique(level) for level in (0, 1))
    return values.unstack().reindex(index=rows, columns=columns)
