"""Captures instead of sockets: `decode` and `ingest`."""
