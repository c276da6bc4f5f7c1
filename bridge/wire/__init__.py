"""MACH, SesM and capture formats: bytes to packets and back. No I/O, no clock."""
