"""The box's TOML file: brokers, limits, and how detectors' own messages map onto series."""
