"""Run the main job from an installed package that has only its required dependencies."""

import warnings
from importlib.resources import files

from tensorly.datasets import load_indian_pines

import sk_corap

assert "site-packages" in sk_corap.__file__, sk_corap.__file__
assert files("sk_corap").joinpath("py.typed").is_file()
warnings.simplefilter("ignore", sk_corap.exceptions.DegeneracyWarning)
X = load_indian_pines().tensor
model = sk_corap.CoRAPCPD(10, random_state=0).fit(X)
assert model.score(X) >= 0.9226
try:
    sk_corap.plotting.plot_components(model)
except ImportError as error:
    message = str(error)
assert "sk_corap[plot]" in message
print(f"The installed package fits Indian Pines to {model.relative_fit_:.4f}")
