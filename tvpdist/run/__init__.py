"""A job from its plan to its results, in memory or stored."""
