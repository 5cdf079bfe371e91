"""Write bayes-v1.stvcm, which every later release must open. Do not run it again over that file."""

from pathlib import Path

import stvcm

if __name__ == "__main__":
    data, edges = stvcm.datasets.simulate_counts(4)
    post = stvcm.fit_bayes(
        "cases ~ x2 + x3",
        data,
        area="county",
        time="year",
        adjacency=edges,
        expected="expected",
        priors=stvcm.BayesPriors(inclusion=(0.6, 0.5, 0.5)),
        coords=("x_km", "y_km"),
        draws=40,
        thin=10,
    )
    post.save(Path(__file__).with_name("bayes-v1.stvcm"))
    print(post.params["x2"], post.nllk_cv)
