"""Sockets, the channel loop, workers, HTTP and metrics."""
