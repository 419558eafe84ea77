"""Slow, plain versions of each method. They import nothing from the code that they check."""
