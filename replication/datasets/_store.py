"""Finding, downloading and loading the registered data sets."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from replication import _paths
from replication._errors import InputError
from replication.datasets._registry import SOURCES, Source, source_named

_HOST = "https://raw.githubusercontent.com"


@dataclass(frozen=True, eq=False)
class Dataset:
    """A tidy table and what it is: `evidence` is original, substitute or synthetic."""

    name: str
    title: str
    frame: pd.DataFrame
    evidence: str
    sha256: str | None = None
    note: str = ""

    @property
    def synthetic(self) -> bool:
        return self.evidence == "synthetic"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _find(source: Source, data_dir: str | Path | None) -> Path | None:
    if source.stand_in is None:
        return _paths.BUNDLED / source.file
    _paths.check_data_folder(data_dir)
    for folder in filter(Path.is_dir, _paths.data_folders(data_dir)):
        for path in sorted(folder.iterdir()):
            if path.name.lower() == source.file.lower() and path.is_file():
                return path
    return None


def _how_to_get(name: str) -> str:
    source = SOURCES[name]
    if source.copy:
        return f"Run `replication data fetch {name}`."
    return f"Get `{source.file}` from {source.origin}, and pass its folder as `--data-dir`."


def load(name: str, data_dir: str | Path | None = None) -> Dataset:
    """The real data set if its file is found, and otherwise a seeded synthetic stand-in.

    Files are looked for in `data_dir`, `$REPLICATION_DATA`, `data/raw/` and the user's cache.
    Nothing is downloaded. A file that is present but unreadable is an error, not a stand-in.
    """
    source = source_named(name)
    path = _find(source, data_dir)
    if path is None:
        assert source.stand_in is not None
        frame = source.stand_in(np.random.default_rng(0))
        return Dataset(name, source.title, frame, "synthetic", note=_how_to_get(name))
    try:
        frame = source.read(path).reset_index(drop=True)
    except Exception as error:  # each reader has errors of its own
        raise InputError(
            f"{path.name} is not the expected file: {str(error).rstrip('.')}. "
            f"Move it out of {path.parent}. {_how_to_get(name)}"
        ) from error
    digest = checksum(path)
    differs = source.sha256 not in (None, digest)
    note = "This copy's checksum is not the registered one, so results may differ." * differs
    return Dataset(name, source.title, frame, source.evidence, digest, note)


def status(data_dir: str | Path | None = None) -> pd.DataFrame:
    """For each data set: whether it is here, and where it is or how to get it."""
    rows = {}
    for name, source in SOURCES.items():
        path = _find(source, data_dir)
        if path is None:
            state = "missing"
        elif source.sha256 is None:
            state = "present" if source.stand_in else "bundled"
        else:
            state = "verified" if checksum(path) == source.sha256 else "other checksum"
        rows[name] = {
            "file": source.file,
            "status": state,
            "where": str(path.parent) if path else _how_to_get(name),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


def fetch(name: str, data_dir: str | Path | None = None) -> Path:
    """Download one data set and check its SHA-256. An existing file is never replaced.

    `$REPLICATION_MIRROR` names a server to use in place of GitHub's, with the same paths.
    """
    import pooch

    source, folder = source_named(name), _paths.download_folder(data_dir)
    if source.copy is None:
        reason = _how_to_get(name) if source.stand_in else "It comes with the package."
        raise InputError(f"{name} cannot be downloaded. {reason}")
    target = folder / source.file
    if target.exists():
        if checksum(target) != source.sha256:
            raise InputError(f"{target} exists with another checksum. Move it away, and try again.")
        return target
    host = os.environ.get("REPLICATION_MIRROR") or _HOST
    pooch.get_logger().setLevel("WARNING")
    try:
        url = f"{host.rstrip('/')}/{source.copy}/{source.file}"
        pooch.retrieve(url, f"sha256:{source.sha256}", source.file, folder)
    except (OSError, ValueError) as error:
        altered = "hash of downloaded file" in str(error)
        cause = "the download does not match its checksum" if altered else error
        raise InputError(
            f"Could not fetch {source.file}: {cause}. Nothing was saved. "
            f"The original source is {source.origin}."
        ) from error
    return target
