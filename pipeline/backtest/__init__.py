"""The engine on a file or a frame."""
