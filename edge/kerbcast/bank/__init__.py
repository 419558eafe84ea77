"""The seasonal bank: a year of one series' readings, with its profiles and its regimes."""
