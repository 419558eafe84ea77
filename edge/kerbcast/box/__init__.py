"""The daemon on the roadside box: configuration, inputs, MQTT, durable state, health and updates."""
