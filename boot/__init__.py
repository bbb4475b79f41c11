"""`make boot`: docs/deploy.md and the shipped unit, tried on a kernel of their own.

`__main__` and `disk` run on the host, `init` is the guest's first process, and `trial` is the test.
"""
