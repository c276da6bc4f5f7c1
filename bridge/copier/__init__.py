"""`replay --into`: a range, written under another prefix with the last values and checkpoints that readers expect."""
