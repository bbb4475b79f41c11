"""The read-only web page, its JSON, and the metrics."""
