"""The Markov chain, as compiled functions of arrays. Importing its modules loads numba.

`state` names the arrays and `sweep` lists the steps: start with those two.
"""
