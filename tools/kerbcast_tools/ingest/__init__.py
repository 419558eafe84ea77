"""Reading history as agencies export it. Every format passes through one pipeline:

sources and formats (files to tables) -> layouts and columns (which column is what) -> rows (cells to values)
-> spool (rows by series, on disk) -> regrid (one series onto its UTC grid).
"""
