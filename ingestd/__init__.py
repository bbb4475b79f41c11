"""Watch microscope folders; catalogue, verify and convert what arrives."""

__version__ = "0.1.0"
