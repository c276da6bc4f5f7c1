"""Whether an instance should share in a feed's work, or give way to a peer. There is no I/O here."""
