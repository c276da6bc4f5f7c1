"""Errors that a user can act on. The command line prints them as one line, with no traceback."""


class BridgeError(Exception):
    """Something outside the program failed. The text names the cause and what to change. Exit status 1."""


class InputError(BridgeError):
    """A wrong call, configuration or input file. Exit status 2."""


class RetentionError(BridgeError):
    """Kafka no longer has, or may no longer have, records that the reader was to be given."""
