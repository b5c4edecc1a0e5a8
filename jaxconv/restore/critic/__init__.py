"""The last step of `deblur`: a small fitted model says how much of a solve's change to keep.

    result = data + by place · (by frequency ∗ (solve − data))

Both weights lie between 0 and 1, so it can only move a solve back towards the data, and invents
nothing. It was trained by `experiments.critic` on simulated recordings with all kinds of flaws.
"""
