"""Making panels from arrays, tables and files."""
