"""`Fit` to `Result`. Its public names are exported by `replication`."""
