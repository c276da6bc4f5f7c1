"""Writing an archive. Its format is in `bridge.client.archive.layout`, and pyarrow must be installed."""
