"""The paper's filter and smoother, on the state z = (⊕R_i) β + L v with a dense triangular L.

From the bottom up: `rows`, `coupled` and `operations` are drift and merge; `filter` and `smoother` loop them
over time; an `engine` runs those loops wherever its states live; `forward_pass` and `backward_pass` take an
engine through the sample, with checkpoints; and `plan` chooses among them.
"""
