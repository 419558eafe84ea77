"""The office commands, which join the command line through entry points."""
