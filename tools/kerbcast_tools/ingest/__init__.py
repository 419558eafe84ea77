"""Reading history as agencies export it. Every format passes through one pipeline:

sources, formats   files to tables
infer              work out each table's layout, from flags, a layout file and its contents
rows               apply the layout, with no further guessing, into the spool
regrid, vehicles   one series at a time onto its UTC grid
"""
