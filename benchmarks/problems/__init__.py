"""What the benchmarks and some tests solve."""
