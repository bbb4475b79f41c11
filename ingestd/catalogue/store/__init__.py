"""Loading the facts that a rule needs, and saving what it has decided."""
