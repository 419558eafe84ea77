"""From histories to tables and charts of the days ahead."""
