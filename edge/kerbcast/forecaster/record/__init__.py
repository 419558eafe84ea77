"""What was measured and when, what has been learned from it, and the form in which that is saved."""
