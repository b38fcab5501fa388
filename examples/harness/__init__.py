"""What the benchmarks and the paper's experiments share."""
