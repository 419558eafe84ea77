"""Reading history as agencies export it. Every format passes through one pipeline:

sources (files to tables) -> layouts (which column is what) -> stamps and numbers (cells to values)
-> spool (rows by series, on disk) -> regrid (one series onto its UTC grid).
"""
