"""The pure arithmetic that all methodologies share."""
