"""Graph algebra."""
