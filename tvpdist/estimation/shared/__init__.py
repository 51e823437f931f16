"""What the equations of a panel share: a common start, a common drift and common shocks.

The "bayes" estimator first fits each regression by its own filter, which credits all that it sees to that
regression. This second stage runs one joint filter on a sample of the equations, and finds how much of each
variance is common. Its answer is a few numbers, which then rescale every equation without another look at the
data. So its cost does not grow with the panel.
"""
