"""Queries whose answers are for people: commands, pages, the summary and the metrics."""
