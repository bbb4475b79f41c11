"""The copier and repair: the only code that writes to a root. It writes to storage, and destroys no byte.

`copier` and `repair` each make a plan by the rules in `lifecycle.copying`. `courier` carries a plan out, in
workers that run `writing` and `reading`. `archiving` only reads.
"""
