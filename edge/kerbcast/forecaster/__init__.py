"""One series: samples in, messages out. Nothing in here does I/O or looks at a clock."""
