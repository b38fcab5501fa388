"""Repeat the paper's three experiments, and switch off each part of our default in turn."""

from ..harness.command import main
from .experiments import ablation, against_m, against_rank, against_snr

STUDIES = {"snr": against_snr, "m": against_m, "rank": against_rank, "ablation": ablation}

if __name__ == "__main__":
    main(STUDIES, "paper", __doc__)
