"""Where things are, in a checkout and in an installed package."""

import os
from pathlib import Path

from replication._errors import InputError

PACKAGE = Path(__file__).resolve().parent


def checkout() -> Path | None:
    """The repository, unless the package was installed from a wheel."""
    return None if (PACKAGE / "_resources").is_dir() else PACKAGE.parent


# The wheel carries these folders under the same names as the repository.
RESOURCES = checkout() or PACKAGE / "_resources"
NOTEBOOKS = RESOURCES / "notebooks"
PUBLISHED = RESOURCES / "data" / "published"
BUNDLED = RESOURCES / "data" / "bundled"
ARCHIVE = RESOURCES / "report" / "archive"
DEFAULT_REPORT = Path("report") / "build"

# Environment variables through which `replication run` reaches the simulations in its notebooks.
CHECKPOINTS_VARIABLE = "REPLICATION_CHECKPOINTS"
PROGRESS_VARIABLE = "REPLICATION_PROGRESS"  # a file to report to, which keeps the pages clean


def cache() -> Path:
    from platformdirs import user_cache_dir

    return Path(os.environ.get("REPLICATION_CACHE") or user_cache_dir("cluster-replication"))


def chosen_data_folders(data_dir: str | Path | None = None) -> list[Path]:
    """The folders that the user named: the argument, then those in REPLICATION_DATA."""
    listed = os.environ.get("REPLICATION_DATA", "").split(os.pathsep)
    return [Path(folder).expanduser().absolute() for folder in (data_dir, *listed) if folder]


def check_data_folder(data_dir: str | Path | None) -> None:
    if data_dir and not Path(data_dir).expanduser().is_dir():
        raise InputError(f"The data folder {data_dir} does not exist.")


def data_folders(data_dir: str | Path | None = None) -> list[Path]:
    """Where raw data are looked for, in order."""
    raw = [root / "data" / "raw" for root in (Path.cwd(), checkout()) if root]
    return list(dict.fromkeys([*chosen_data_folders(data_dir), *raw, cache()]))


def download_folder(data_dir: str | Path | None = None) -> Path:
    root = checkout()
    return [*chosen_data_folders(data_dir), root / "data" / "raw" if root else cache()][0]
