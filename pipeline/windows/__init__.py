"""From batches of rows, in any order, to closed windows."""
