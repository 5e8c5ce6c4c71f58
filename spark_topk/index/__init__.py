"""Features, clusters and the dendrogram, stored as Parquet that is partitioned by cluster."""
