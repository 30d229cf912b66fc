"""Measuring and loading an OpenAI-compatible server."""
