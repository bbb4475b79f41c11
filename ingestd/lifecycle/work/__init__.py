"""Conversion jobs, and the outputs that they make."""
