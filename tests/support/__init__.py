"""What the tests share: synthetic series, and real processes to run them on."""
