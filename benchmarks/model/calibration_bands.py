"""Coverage and width of bands, shape tests beside the RLRT, and the summary's p-values.

    python -m benchmarks.model.calibration_bands [replicates] [workers]

Each fit has four coefficients, one of each shape in both time and space.
"""

import sys

import stvcm
from benchmarks.harness import rate
from benchmarks.model import calibration_common as common
from benchmarks.model.calibration_common import CARRIERS, OVER, SHAPES

FORMULA = "access ~ (income + black + hispanic) * (s(t, k=8) + s(x, y, k=30))"
TERMS = {"curve": "s(t)", "surface": "s(x,y)"}


def width(band):
    return band.critical_value * band.table["se"].mean()


def replicate(seed):
    data, rng = common.panel(1, seed)
    truths = {CARRIERS[shape]: truth for shape, truth in SHAPES.items()}
    data["access"] = common.predictor(data, truths) + rng.normal(size=len(data))
    fit, found = stvcm.fit(FORMULA, data), {}
    summary = fit.smooth_table()["pvalue"]
    for shape, name in CARRIERS.items():
        for kind, over in OVER.items():
            test = fit.shape_test(name, over, n_sim=common.DRAWS)
            plugin = fit.band(name, over, method="plugin", n_sim=common.DRAWS)
            term = f"{TERMS[kind]}:{name}".removesuffix(":Intercept")
            found |= {
                ("covered", shape, kind): common.covers_truth(test.band, truths[name], data),
                ("plug-in", shape, kind): common.covers_truth(plugin, truths[name], data),
                ("width", shape, kind): width(test.band) / width(plugin),
                ("shape", shape, kind): test.shape,
                ("rlrt", shape, kind): fit.rlrt(term, n_sim=common.DRAWS).pvalue,
                ("summary", shape, kind): summary[term],
            }
    return found


def rows(found):
    cells = [(shape, kind) for kind in OVER for shape in SHAPES]
    for cell in cells:
        beside = f"plug-in {rate(found['plug-in', *cell])}"
        yield common.coverage_row("Band coverage", " ".join(cell), found["covered", *cell], beside)
    for cell in cells:
        ratio = found["width", *cell]
        result = f"{ratio.mean():.3f} ± {ratio.sem():.3f}"
        yield "Width over plug-in", " ".join(cell), result, ""
    for cell in cells:
        shapes, beside = found["shape", *cell], f"RLRT {rate(found['rlrt', *cell] <= 0.05)}"
        if cell[0] in ("constant", "linear"):
            over = rate(~shapes.isin(["constant", cell[0]]))
            yield "Shape overstated", " ".join(cell), over, beside
        else:
            yield "Nonlinearity found", " ".join(cell), rate(shapes == "nonlinear"), beside
    for kind in OVER:
        yield common.size_row("Summary size", TERMS[kind], found["summary", "constant", kind])


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
