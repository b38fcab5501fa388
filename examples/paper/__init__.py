"""The paper's experiments. Run ``python -m examples.paper``."""
