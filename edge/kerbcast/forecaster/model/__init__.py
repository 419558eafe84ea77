"""What a series believes: all that is derived from one bundle and the reading log. Each bundle has its own."""
