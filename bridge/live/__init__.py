"""The `run` service: the sockets, threads and processes that carry out what `bridge.channel` decides."""
