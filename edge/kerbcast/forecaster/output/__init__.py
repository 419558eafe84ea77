"""What a series tells its subscribers."""
