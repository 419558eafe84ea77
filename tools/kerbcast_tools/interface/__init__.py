"""The functions that Python users and the commands both call. Each keyword has the name of its command's flag.

Every command imports this package, so what is slow to import waits until a function is called.
"""
