"""Spark SQL: the statement rewriter, the cell magic and the table function."""
