"""Writers of synthetic experiments, for the demo, the tests and the benchmarks."""
