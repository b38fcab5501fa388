"""Speed, memory and recovery, beside the peers. Run ``python -m examples.benchmarks``."""
