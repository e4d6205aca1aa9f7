"""From batches as they arrive to one ordered stream."""
