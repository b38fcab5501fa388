"""Fit a Zarr array from disk, cross-validate on it, and fit it again on a Dask cluster."""

import tempfile

import dask.array as da
import zarr
from dask.distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sk_corap import CoRAPCPD, LazyTensor
from sk_corap.datasets import make_noisy_cp
from sk_corap.metrics import factor_match_score


def main(folder):
    X, truth = make_noisy_cp((200, 120, 100), rank=5, noise=1.0, random_state=0)
    stored = zarr.open_array(
        f"{folder}/X.zarr", mode="w", shape=X.shape, chunks=(50, 60, 100), dtype=X.dtype
    )
    stored[:] = X

    model = CoRAPCPD(5, random_state=1, verbose=1).fit(stored)
    print(f"From disk: {model.n_passes_} reads, match {factor_match_score(truth, model):.5f}")

    pipeline = make_pipeline(CoRAPCPD(5, random_state=1), LinearRegression())
    folds = KFold(3, shuffle=True, random_state=0)
    r2 = cross_val_score(pipeline, LazyTensor(stored), truth.factors[0][:, 0], cv=folds)
    print(f"Cross-validated without loading a fold: R^2 {r2.mean():.4f}")

    settings = {"n_workers": 2, "threads_per_worker": 1, "local_directory": folder}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster),
    ):
        chunked = da.from_zarr(stored)
        distributed = CoRAPCPD(5, random_state=1).fit(chunked)
        scores = distributed.transform(chunked)  # lazy
        match = factor_match_score(model, distributed)
        print(f"On the cluster: match with the model from disk {match:.5f}")
        print(f"Scores: {scores}, largest {abs(scores).max().compute():.1f}")


if __name__ == "__main__":  # the cluster's workers import this file
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
