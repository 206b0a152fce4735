"""A scenario set in, a plan out. Each model is a subpackage."""
