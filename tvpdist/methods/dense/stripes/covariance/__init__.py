"""The covariance form of `methods.dense.covariance` in stripes, for workers or a limited memory.

Workers hold the upper triangle of P, and do all that costs K²G or KG². One of them factorises the G × G
covariance of a period's errors. The coordinator holds all that is O(K): the basis, z, each regression's own
block of P, and the monitor, for which it runs the same code as one process does.
"""
