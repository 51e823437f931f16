"""What earlier releases wrote and computed, and tests that every later release agrees with it.

The tests use the public API and the command line alone. version1/ is from release 1a401a8. version2/ and
version3/ hold what those formats added, and second_release/ all the routes and reports of release 9a35ea1.
Nothing in these folders is ever regenerated.
"""
