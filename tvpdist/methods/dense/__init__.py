"""The paper's filter and smoother, on a square-root state whose factor is a dense triangle."""
