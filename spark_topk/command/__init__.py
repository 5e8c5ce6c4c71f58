"""The parts of the `spark-topk` command: its arguments, and reading tables and scorers."""
