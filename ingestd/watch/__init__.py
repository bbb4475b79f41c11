"""Finding experiments, and knowing when they have changed, settled or gone."""
