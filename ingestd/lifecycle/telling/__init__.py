"""Verdicts, and what people are told of them."""
