"""MQTT, for a box and for the office: connections, topics, the messages that boxes publish, and signed orders."""
