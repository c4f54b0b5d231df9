import importlib
import pkgutil

import pytest

import benchmarks

# The peers' scripts run in an environment of their own.
MODULES = [module.name for module in pkgutil.iter_modules(benchmarks.__path__) if not module.name.endswith("_peer")]


@pytest.mark.parametrize("name", MODULES)
def test_every_benchmark_imports(name):
    assert importlib.import_module(f"benchmarks.{name}").__name__ == f"benchmarks.{name}"
