"""Linear constraints R β = q on the coefficients.

`reading.py` and `text.py` take them as users state them, `elimination.py` solves them for some of the
coefficients, and `conditioning.py` and `start.py` give the drift and the start that keep them.
"""
