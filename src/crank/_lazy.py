"""Import the public names of a package on first use."""

from collections.abc import Callable
from importlib import import_module


def lazy_getattr(package: str, homes: dict[str, str]) -> Callable[[str], object]:
    """Return a module's `__getattr__`, which finds each name in its home within the package."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find
