import os

import pytest

# Test workers run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def no_raw_data(monkeypatch, tmp_path):
    """A machine with no raw data anywhere, and the working folder elsewhere."""
    monkeypatch.delenv("REPLICATION_DATA", raising=False)
    monkeypatch.setenv("REPLICATION_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("replication._paths.checkout", lambda: None)
    monkeypatch.chdir(tmp_path)
