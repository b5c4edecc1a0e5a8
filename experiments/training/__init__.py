"""What `experiments/train.py` trains on, and its optimiser. All of it runs on the device."""
