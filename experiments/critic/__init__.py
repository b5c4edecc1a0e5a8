"""Training of the critic that has the last word in `deblur`."""
