"""An exchange: a seeded market, two lossy lines and strict retransmission servers for each channel.

`channel` and all that it imports do no I/O and read no clock. `exchange` puts them on sockets, `capture` in a file.
"""
