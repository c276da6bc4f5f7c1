"""Topics, schemas, publishing, checkpoints and channel ownership."""
