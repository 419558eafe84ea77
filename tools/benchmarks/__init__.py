"""Speed and memory beside the peers. Not installed; run with `make bench`."""
