"""Measure speed, memory and recovery beside the peers. All studies take about an hour."""

from ..harness.command import main
from . import cluster, constraints, disk, rank, recovery, scaling, solvers, speed

STUDIES = {
    module.__name__.rpartition(".")[2]: module.study
    for module in (speed, scaling, recovery, solvers, constraints, rank, disk, cluster)
}

if __name__ == "__main__":
    main(STUDIES, "benchmarks", __doc__)
