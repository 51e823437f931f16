"""Arrays in, arrays out: the local QR, the coupled RQ and the compiled loops."""
