"""The additive model of a continuous child: `h(y)` is a sum of curves of its parents, and noise."""
