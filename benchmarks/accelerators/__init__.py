"""What the compilers for a GPU and a TPU make of jaxdag's programs. No device is needed."""
