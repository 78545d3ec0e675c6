"""Every data set: where it comes from, how to read it, and what stands in for it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from replication._errors import unknown_name
from replication.datasets import _loaders, _synthetic


@dataclass(frozen=True)
class Source:
    file: str
    title: str
    evidence: str  # what results from the real file count as: original or substitute
    origin: str  # where to go if there is no copy to download
    read: Callable[[Path], pd.DataFrame]
    stand_in: Callable[[np.random.Generator], pd.DataFrame] | None = None  # None if bundled
    copy: str | None = None  # repository/commit/folder of a third party's copy
    sha256: str | None = None


SOURCES = {
    "minimum_wage": Source(
        "ManningElusiveEmployment.dta",
        "State teen employment and minimum wages (Manning, 2021)",
        "substitute",
        "openICPSR project 122964",
        _loaders.minimum_wage,
        _synthetic.minimum_wage,
        "melisszakiss/FinalProject/dfdd0709354a60bcccf94e129347bc1ae85ce22f",
        "ff2ba0ec68fed387004fb6149671116cae7293ee909908a203312ce09d4d5416",
    ),
    "unemployment": Source(
        "ststdnsadata.xlsx",
        "State unemployment rates (Bureau of Labor Statistics)",
        "original",
        "the Bureau's Local Area Unemployment Statistics",
        _loaders.unemployment,
        _synthetic.unemployment,
        "jjchern/laus/b72bc58a13b38e979567cdc35a38bc7aafc3625c/data-raw/state_month",
        "fc997de16c6e874f3105a5c7f95d51dd95f6047d6f408f4e3c9996052b1cd99a",
    ),
    "dal_bo": Source(
        "DF2011all.rda",
        "Choices in repeated prisoner's dilemmas (Dal Bó and Fréchette, 2011)",
        "original",
        "doi:10.3886/E112401V1",
        _loaders.dal_bo,
        _synthetic.dal_bo,
        "fdvorak/stratEst/d968f205342f78fb6b8700a597cd55ab661c3f6a/data",
        "96247de5a961e0b97306912f53e889b710c777ad176c740a6ff93d07f62b9be6",
    ),
    "hersch": Source(
        "mus212occfewcluster.dta",
        "Wages and injury rates in ten occupations (Hersch, 1998)",
        "original",
        "the data sets of Cameron and Trivedi's Microeconometrics Using Stata, 2nd edition",
        _loaders.hersch,
        _synthetic.hersch,
        "dkposthumus/indonesia_kindergarten_project/4364dc27877fd8b86b70d3cf36614a3085b6387b"
        "/work/writing/microecon_using_stata/data",
        "8e85201a2ed38adc24b4329046fd99787a6fb375da78373a983a83973168ae05",
    ),
    "hersch_full": Source(
        "CGM_JBES_2011_hersch.DAT",
        "Wages and injury rates in all occupations (Hersch, 1998)",
        "original",
        "doi:10.7910/DVN/N2IA8K",
        _loaders.hersch_full,
        _synthetic.hersch_full,
    ),
    "voena": Source(
        "psid_women.dta",
        "Married women's employment in the PSID (Voena, 2015)",
        "original",
        "openICPSR project 116136 (login needed)",
        _loaders.voena,
        _synthetic.voena,
    ),
    "divorce": Source(
        "divorce.rda",
        "State divorce laws and female employment (Stevenson and Wolfers, 2006)",
        "substitute",
        "the R package bacondecomp",
        _loaders.divorce,
        _synthetic.divorce,
        "evanjflack/bacondecomp/ec99dd079d00b0b94174c0519a00e5d4285e248b/data",
        "59ab3530a8229905c9f737c6b9bfbf1d78f56afc6c1a8123d74a39ac490f98b1",
    ),
    "size_portfolios": Source(
        "Portfolios_Formed_on_ME_Daily.csv",
        "Daily returns of size deciles (Fama and French)",
        "substitute",
        "Kenneth French's data library",
        _loaders.size_portfolios,
        _synthetic.size_portfolios,
        "ashishmathew98/Financial-Analysis/63a6a866877163ae40b6a09d654b7807f2e31edc/data",
        "d9bd9accc1a9e6c6ee45041afcebb3a5ccf8cfc86aed52ed50bd8c60fed6b54e",
    ),
    "smb": Source(
        "smb_daily_1963_1979.csv",
        "The daily small-minus-big factor (Fama and French)",
        "substitute",
        "Kenneth French's data library",
        _loaders.smb,
    ),
    "state_borders": Source(
        "state_adjacency.csv",
        "Borders between the states (libpysal)",
        "original",
        "libpysal's states48.gal",
        pd.read_csv,
    ),
}


def source_named(name: str) -> Source:
    if name not in SOURCES:
        raise unknown_name("data set", name, SOURCES)
    return SOURCES[name]
