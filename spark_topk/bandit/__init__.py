"""The search itself: which rows to score next, and when to stop. It never imports pyspark."""
