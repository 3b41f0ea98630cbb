"""The engine that the models' bounds share. It knows no particular queue, and is not public."""
