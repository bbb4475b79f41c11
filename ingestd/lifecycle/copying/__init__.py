"""Copying to storage, and repairing there: what is to go where. `ingestd.transfer` carries it out."""
