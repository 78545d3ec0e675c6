"""Which method to trust on a given design. Its public names are exported by `replication`."""
