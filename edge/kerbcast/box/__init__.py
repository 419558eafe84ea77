"""The service on the roadside box: configuration, inputs, its brokers, durable state, health and updates."""
