"""The tensors of the studies: planted ones, and real ones that ship or come through --data."""

import time
import warnings

import numpy as np
from sklearn.datasets import load_digits
from tensorly import datasets

from sk_corap.datasets import make_noisy_cp

NOISE = 1.58  # the paper's -2 dB

_SHIPPED = {
    "Indian Pines": datasets.load_indian_pines,
    "COVID-19": datasets.load_covid19_serology,
    "IL-2": datasets.load_IL2data,
}
_FILES = {
    "ORL faces": "orl_faces.npz",
    "amino": "amino.npz",
    "sugar": "sugar.npz",
    "dorrit": "dorrit.npz",
    "dorrit without scatter": "dorrit.npz",
    "taxi": "taxi.npz",
    "spoken digits": "spoken_digits.npz",
    "tea": "hplc_tea.npz",
    "car parks": "birmingham.npz",
    "video": "video.npz",
    "spikes": "spikes.npz",
}


def planted(shape, rank, noise=NOISE, order="C", **settings):
    X, truth = make_noisy_cp(shape, rank, noise, random_state=0, **settings)
    return np.asarray(X, order=order), truth


def with_holes(X, share):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


def real(name, folder):
    """Load a real tensor, with its samples on axis 0."""
    if name in _SHIPPED:
        return np.ascontiguousarray(_SHIPPED[name]().tensor)
    if name == "digit images":
        return load_digits().images
    if name == "kinetic":
        data = datasets.load_kinetic()
        return np.where(data.missing_values_position, np.nan, data.tensor)
    stored = np.load(folder / _FILES[name])
    if name == "spoken digits":
        return _padded(stored["frames"], stored["lengths"])
    if name == "spikes":  # The roots of counts have about the same variance everywhere.
        return np.sqrt(stored["X"].astype(float))
    return _without_scatter(stored) if name.endswith("scatter") else stored["X"]


def classes(name, folder):
    """Load the class of each sample of a real tensor."""
    return np.load(folder / _FILES[name])["y"]


def _padded(frames, lengths):
    """Split the frames into recordings, and pad each with zeros to the length of the longest."""
    X = np.zeros((len(lengths), lengths.max(), frames.shape[1]), frames.dtype)
    X[np.arange(lengths.max()) < lengths[:, None]] = frames
    return X


def useful_wavelengths(stored):
    """Keep the wavelengths at which the analytes glow. Also return them, in nm."""
    emitted = np.flatnonzero(np.isin(stored["emission"], range(250, 483, 4)))
    excited = np.flatnonzero(stored["excitation"] >= 230)
    X = stored["X"].take(emitted, axis=1).take(excited, axis=2)
    # They are stored unsigned, and their differences would wrap around.
    return X, stored["emission"][emitted, None].astype(float), stored["excitation"][excited] * 1.0


def _without_scatter(stored):
    """Make holes of Rayleigh scatter."""
    X, out, into = useful_wavelengths(stored)
    X[:, out - into < 10] = np.nan  # the first order, and what no fluorescence can reach
    X[:, (2 * into <= out) & (out < 2 * into + 10)] = np.nan  # the second order
    return X


def available(run, names):
    """Return those of the names whose data are at hand, and say which are not."""
    absent = [
        name
        for name in dict.fromkeys(names)
        if name in _FILES and not (run.data and (run.data / _FILES[name]).exists())
    ]
    if absent:
        print(f"Skipped, since `--data` names no folder that has them: {', '.join(absent)}.\n")
    return set(names) - set(absent)


def timed_fit(model, X):
    """Fit the model, and return the time, whether it converged, and the kinds of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        model.fit(X)
        seconds = time.perf_counter() - start
    kinds = " ".join(sorted({warning.category.__name__ for warning in caught}))
    row = {"seconds": seconds, "converged": bool(model.converged_)}
    return row | {"warned": bool(caught), "warnings": kinds}


def label(data, rank, nonnegative=False):
    return f"{data}, {rank}{'+' if nonnegative else ''}"


def ratings(entries):
    """Draw users x items x 10 contexts at rank 10, with 100 noisy entries for each user.

    Also return the positions and the true values of other entries, and the size of the noise.
    """
    from sparse import COO

    rng, shape = np.random.default_rng(0), (entries // 100, entries // 500, 10)
    factors = [rng.standard_normal((length, 10)) for length in shape]

    def planted(coords):
        columns = zip(*(factor.T for factor in factors))
        return sum(a[coords[0]] * b[coords[1]] * c[coords[2]] for a, b, c in columns)

    cells = rng.choice(np.prod(shape), entries + 10_000, replace=False)
    unseen, seen = (
        np.array(np.unravel_index(at, shape)) for at in (cells[:10_000], np.sort(cells[10_000:]))
    )
    values = planted(seen) + 0.3 * rng.standard_normal(entries)
    X = COO(seen, values, shape, has_duplicates=False, sorted=True, fill_value=np.nan)
    return X, (unseen, planted(unseen)), 0.3
