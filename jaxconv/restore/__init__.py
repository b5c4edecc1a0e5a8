"""`deblur`: the host program that inspects data, chooses how to restore it, and does so."""
