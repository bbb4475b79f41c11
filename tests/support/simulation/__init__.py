"""A facility with virtual disks and a virtual clock, around the real life cycle and a real catalogue."""
