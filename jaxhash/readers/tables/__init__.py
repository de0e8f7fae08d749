"""Tables: delimited text, ARFF and Parquet. `read` turns any of them into a data set."""
