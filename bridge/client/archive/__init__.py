"""Reading an archive of Parquet files. docs/archive.md gives its format, and `bridge.archiver` writes it."""
