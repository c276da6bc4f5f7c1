"""One channel with no I/O and no clock: its pipeline, when to commit, and its life as named states."""
