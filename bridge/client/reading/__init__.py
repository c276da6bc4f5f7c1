"""How a stream is made: finding its start, fetching partitions, and merging them into each channel's order."""
