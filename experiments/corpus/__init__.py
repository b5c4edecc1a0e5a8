"""One seeded simulator of recordings, of all that goes wrong with them, and of their truth.

It is where knowledge of faults goes: a new fault is a new entry in `flaws.py`, and the critic is
trained again. Only `blind.py` calls jaxconv.
"""
