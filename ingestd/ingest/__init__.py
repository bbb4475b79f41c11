"""From a sighting to a verdict in the catalogue."""
