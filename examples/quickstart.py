"""Decompose the Indian Pines hyperspectral image, and draw its components.

Data: Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, as shipped with TensorLy.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

from sk_corap import CoRAPCPD
from sk_corap.exceptions import DegeneracyWarning

pines = load_indian_pines()
X = pines.tensor  # 145 rows x 145 columns x 200 wavelengths

# The free model fits best, but some of its components cancel, as a warning would say. Light is
# never negative, so the second model is the one to interpret.
warnings.simplefilter("ignore", DegeneracyWarning)
print(f"Indian Pines, shape {X.shape}, rank 10")
for name, nonnegative in (("free", False), ("non-negative", True)):
    start = time.perf_counter()
    model = CoRAPCPD(rank=10, nonnegative=nonnegative, random_state=0).fit(X)
    print(f"{name:>13}: fit {model.relative_fit_:.4f} in {time.perf_counter() - start:.2f} s")

rows, columns, spectra = model.factors_
figure, axes = plt.subplots(4, 5, figsize=(12, 8), layout="constrained", height_ratios=[2, 1] * 2)
for r, (image, spectrum) in enumerate(zip(axes[::2].flat, axes[1::2].flat)):
    image.imshow(np.outer(rows[:, r], columns[:, r]))
    image.set(title=f"component {r}", xticks=[], yticks=[])
    spectrum.plot(pines.ticks[1], spectra[:, r])
    spectrum.set(xlabel="wavelength (nm)", yticks=[0])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/indian_pines.png", dpi=80)
print("The non-negative components are drawn in output/indian_pines.png")
