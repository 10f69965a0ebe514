"""What the package knows of a model: its fields, states, actuators and files.

Everything here reads a model, and nothing edits the user's own. A row of `States` is one instant:
its derived fields are what `mj_forward` gives there.
"""
