"""Design through a simulator, on a surrogate that chooses its own runs."""

from uqdesign.methods.surrogate._method import SurrogateSearch

__all__ = ["SurrogateSearch"]
