"""The report: one HTML file that a colleague can read without jaxdag."""
