"""The differential-drive rover: its terrain, route, controller, barriers and outcomes."""
