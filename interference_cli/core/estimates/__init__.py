"""Effects and their intervals. No p-value rests on them."""
