"""The posterior given the observed cells of a table with gaps, by data augmentation."""
