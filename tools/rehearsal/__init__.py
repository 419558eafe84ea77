"""A rehearsal on a whole virtual machine, with real power cuts. It is not installed: run ``make rehearsal``."""
