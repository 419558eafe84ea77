"""From samples, lanes, running totals and vehicles to whole intervals."""
