# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The loops that run for each datagram or message. It knows no feed: it is handed its tables."""

include "buffer.pxi"
include "capture.pxi"
include "avro.pxi"
include "fields.pxi"
include "encoder.pxi"
include "digests.pxi"
include "transport.pxi"
include "receive.pxi"
include "decoder.pxi"
include "values.pxi"
include "journal.pxi"
