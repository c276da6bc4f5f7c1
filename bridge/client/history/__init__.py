"""Past records as tables: Arrow, Parquet and pandas."""
