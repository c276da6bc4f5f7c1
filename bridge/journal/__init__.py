"""Recording every line on disk, and playing that record from a checkpoint. docs/journal.md has the rules."""
