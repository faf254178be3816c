"""What the consumer imports too: keys, ids, connections and logs."""
