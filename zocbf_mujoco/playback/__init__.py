"""Shows a recording: in a window, in a browser, or as a video."""
