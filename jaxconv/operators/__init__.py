"""Linear operators: their interface and algebra, convolution, sampling and adapters."""
