"""Imports point one way, and optional packages stay optional."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sk_corap

PACKAGE = Path(sk_corap.__file__).parent
LAYERS = """
    _typing exceptions _warnings _caching _refusals _policy _callbacks _storage _labels _memory
    _progress _kernels _algebra _tensorly _families _sources _sizes _sparse _kinds _trace
    _compression _penalties constraints _data _problem _solvers _starts _validation _scoring
    _fitting _strategies _checks _models _npls _streams _estimators datasets _preprocessing
    preprocessing _analysis metrics _selection model_selection _plotting plotting __init__
""".split()  # noqa: SIM905


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.stem)
def test_a_module_imports_only_from_its_layer_and_below(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            for name in names:
                assert LAYERS.index(name.partition(".")[0]) <= LAYERS.index(parts[0]), name


def test_a_fit_imports_no_optional_package():
    code = (
        "import sys, numpy, sk_corap; sk_corap.CoRAPCPD(1).fit_transform(numpy.ones((2, 3, 4)));"
        "print(*{'dask', 'h5py', 'matplotlib', 'xarray', 'zarr'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).split()
