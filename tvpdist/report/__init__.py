"""What is said about a finished run: tables, tests, forecasts and pictures."""
