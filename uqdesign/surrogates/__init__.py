"""Cheap stand-ins for a response, and which uncertainty matters to it."""
