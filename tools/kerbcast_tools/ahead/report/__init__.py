"""One page for a manager, from a forecast or from the windows for a closure."""
