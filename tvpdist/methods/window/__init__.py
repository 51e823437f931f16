"""Rolling windows: in each period, exactly what a fresh fit on the last few periods would give."""
