"""Plain values and checks that every other folder shares."""
