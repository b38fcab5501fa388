"""Measure speed, memory and recovery beside the peers. Each study's time on 2 cores is stated."""

from ..harness.command import main
from . import (
    cluster,
    cost,
    coupled,
    disk,
    effort,
    features,
    filling,
    holes,
    losses,
    optima,
    overview,
    parafac2,
    rank,
    recovery,
    robust,
    search,
    settled,
    sparse,
    speed,
    splatt,
    stability,
    stream,
    weights,
)

# The most important come first. `curves` and `headline` draw on what `speed` and `sparse` saved.
STUDIES = {
    "speed": (speed.study, 240),
    "curves": (overview.curves, 5),
    "settled": (settled.study, 150),
    "set_aside": (settled.set_aside, 40),
    "stability": (stability.study, 120),
    "filling": (filling.study, 45),
    "optima": (optima.study, 85),
    "cost": (cost.study, 60),
    "effort": (effort.study, 90),
    "splatt": (splatt.study, 70),
    "holes": (holes.study, 20),
    "recovery": (recovery.study, 40),
    "sparse": (sparse.study, 70),
    "headline": (overview.headline, 1),
    "weights": (weights.study, 10),
    "robust": (robust.study, 25),
    "losses": (losses.study, 120),
    "coupled": (coupled.study, 40),
    "parafac2": (parafac2.study, 100),
    "search": (search.study, 50),
    "rank": (rank.study, 30),
    "stream": (stream.study, 15),
    "disk": (disk.study, 15),
    "cluster": (cluster.study, 25),
    "features": (features.study, 60),
    "features_settings": (features.settings, 40),
    "npls": (features.npls, 15),
}
PAGES = ("docs/benchmarks.md", "README.md")

if __name__ == "__main__":
    main(STUDIES, "benchmarks", __doc__, PAGES)
