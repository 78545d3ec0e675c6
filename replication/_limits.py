"""Sizes past which a request is refused at once. docs/limits.md lists them."""

MOST_DRAWS = 1_000_000
MOST_DRAW_CELLS = 2_000_000_000  # draws times clusters
MOST_DUMMY_COLUMNS = 5_000
MOST_DENSE_CELLS = 400_000_000  # any one dense matrix: 3.2 GB
MOST_CROSSED_LEVELS = 3_000

# Row-by-row work goes in pieces of about this many numbers.
CHUNK_CELLS = 500_000
