"""Shows a recording or a live run: in a window, in a browser, or as a video or a page.

Every viewer draws the same `Story`. Heavy libraries are imported when a viewer needs them.
"""
