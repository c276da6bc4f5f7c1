"""Lines, gaps and sessions to one ordered stream. No I/O, no clock."""
