"""How large a formula may be. Each is far above real use, and docs/data.md states it."""

MOST_CHARACTERS = 100_000
MOST_BRACKETS = 30  # one inside another
MOST_OPERATIONS = 200  # each on the result of the one before, as in I(a + b + ...)
MOST_TERMS = 5_000  # once expanded
MOST_SMOOTHS = 1_000  # among those terms
MOST_PRODUCTS = 100_000  # formed while expanding, repeats included
MOST_VARIABLES = 30  # in one product, or one smooth
MOST_CROSSED = 10  # factors in one term, whose coding looks at every subset of them
