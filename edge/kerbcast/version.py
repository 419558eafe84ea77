"""The release number. File and message formats are versioned on their own."""

__version__ = "0.1.0"
