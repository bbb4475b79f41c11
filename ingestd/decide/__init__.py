"""Each decision in three steps: load the facts, call a rule of the life cycle, store what it has decided."""
