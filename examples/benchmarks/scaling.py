"""How time and memory grow with ten times the entries."""

from functools import partial

from ..harness.records import collect, show
from .cases import Case, planted
from .race import race

_PAIRS = {
    "200^3 to 431^3": (20, (200,) * 3, (431,) * 3),
    "232^3 to 500^3": (50, (232,) * 3, (500,) * 3),
    "5000x32x32 to 50000x32x32": (20, (5000, 32, 32), (50_000, 32, 32)),
}


def study(run):
    pairs = {"20^3 to 43^3": (3, (20,) * 3, (43,) * 3)} if run.small else _PAIRS

    def measure(pair):
        rank, *shapes = pairs[pair]
        small, large = (next(race(Case(partial(planted, s, rank), rank), [])) for s in shapes)
        yield {
            "rank": rank,
            "time grows": large["seconds"] / small["seconds"],
            "extra memory grows": large["extra_gb"] / max(small["extra_gb"], 4e-6),  # one page
        }

    show(collect(run.output / "scaling.csv", [{"pair": pair} for pair in pairs], measure))
