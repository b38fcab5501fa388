"""`plot_components` overlays the profiles of a PARAFAC2 model's samples."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_array_equal

from sk_corap import PARAFAC2
from sk_corap.plotting import plot_components


@pytest.mark.parametrize("color_by", [None, [0, 1, 0, 1, 0]])
def test_every_samples_profile_is_drawn_against_its_own_labels(rng, color_by):
    loadings, frames = rng.random((6, 2)), []
    for n in range(5):
        peaks = np.exp(-((np.arange(20 + n)[:, None] - n - [6, 9]) ** 2) / 4)
        times = pd.Index(10.0 * n + np.arange(20 + n), name="time")
        frames.append(pd.DataFrame(peaks * rng.uniform(1, 3, 2) @ loadings.T, times))
    model = PARAFAC2(2, random_state=0).fit(frames)
    axes = plot_components(model, components=[1], color_by=color_by)
    assert axes[1].get_xlabel() == "time"
    assert len(axes[1].lines) == 5
    for line, frame, profiles, scores in zip(axes[1].lines, frames, model.profiles_, model.scores_):
        assert_array_equal(line.get_xydata(), np.c_[frame.index, profiles[:, 1] * scores[1]])
    colours = [to_hex(line.get_color()) for line in axes[1].lines]
    assert [colour == colours[1] for colour in colours] == [*map(bool, color_by or [1] * 5)]
    peak = max(line.get_ydata().max() for line in axes[1].lines)
    zero, tick = (float(text.get_text()) for text in axes[1].get_yticklabels(minor=True))
    assert zero == 0
    assert peak / 2 < tick <= peak
    pyplot.close(axes[0].figure)
