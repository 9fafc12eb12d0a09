"""Subset-lattice transforms, and the search space that answers sums and draws over parent sets."""
