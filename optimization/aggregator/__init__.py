"""The aggregator model."""
