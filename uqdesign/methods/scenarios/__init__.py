"""Limits on a probability where the inputs take few values, each of which complies or does not."""

from uqdesign.methods.scenarios._method import ScenarioBinaries

__all__ = ["ScenarioBinaries"]
