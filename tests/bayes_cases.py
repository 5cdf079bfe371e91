"""Short runs of fit_bayes, for tests that do not need the chains to converge."""

import warnings

import stvcm


def quick_fit(data, edges, formula="cases ~ x2 + x5", **options):
    defaults = {"area": "county", "time": "year", "expected": "expected", "draws": 20, "tune": 10}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not converged")
        return stvcm.fit_bayes(formula, data, adjacency=edges, **defaults | options)
