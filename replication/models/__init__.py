"""Formula and data to `Fit`. Its public names are exported by `replication`."""
