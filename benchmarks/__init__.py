"""Each measurement beside its peer. Run with `make bench`, or `python -m benchmarks NAME…`."""
