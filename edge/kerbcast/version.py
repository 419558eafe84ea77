"""The release number, which moves with each release. File and message formats are versioned on their own."""

__version__ = "0.7.0"
