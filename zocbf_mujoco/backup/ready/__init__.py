"""Ready backups. Each function returns a `Backup` that fits itself to the filter's robot.

Their `settled` must be >= 0 only where their policy keeps the robot safe for ever.
"""
