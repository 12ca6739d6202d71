"""Cache statistics: the result types, their aggregation over stores, and named groups."""
