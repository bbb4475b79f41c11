"""What is in an experiment, and how that has changed: its identity, files, checksums and flaws."""
