"""Tables: delimited text, workbooks, Parquet, DataFrames, and folders of them."""

from tst_jax.data.tables.folder import read_folder
from tst_jax.data.tables.sources import read_frame, read_table

__all__ = ["read_folder", "read_frame", "read_table"]
