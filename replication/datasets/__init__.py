"""The data behind the replications: finding, fetching and loading them."""

from replication.datasets._store import Dataset, fetch, load, status

__all__ = ["Dataset", "fetch", "load", "status"]
