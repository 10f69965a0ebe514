"""Small tools that know nothing of robots: argument checks, files, arrays, optional extras.

A check returns the value in its proper type, or raises an `InputError` that names the fix.
"""
