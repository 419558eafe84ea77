"""The commands of a device install."""
