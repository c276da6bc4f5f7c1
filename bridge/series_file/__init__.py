"""`miax-bridge series`: MIAX's Series Update file, read, written, imported and compared."""
