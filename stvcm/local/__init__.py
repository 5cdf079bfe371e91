"""Geographically weighted probit, logit and linear models: by a kernel, or as in Páez (2006)."""

from stvcm.local.bootstrap import LocalHomogeneityTest
from stvcm.local.constant import GlobalFit
from stvcm.local.fit import fit_local
from stvcm.local.result import LocalFit

__all__ = ["GlobalFit", "LocalFit", "LocalHomogeneityTest", "fit_local"]
