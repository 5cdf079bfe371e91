"""Response distributions, one in each file. A new file here is a new family."""

import importlib
import pkgutil

from stvcm.families.family import Family, Saturated

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["Family", "Saturated"]
