"""The round loop: ask the strategy, score on Spark, tell the strategy."""
