"""One file a format. Each lists its variables with their shapes, and reads one only when it is asked to."""
