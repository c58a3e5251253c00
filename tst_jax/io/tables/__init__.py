"""Tables: delimited text, workbooks, Parquet, DataFrames, and folders of them."""
