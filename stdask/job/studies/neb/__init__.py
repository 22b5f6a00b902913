"""The path of least energy between two structures, by a nudged elastic band."""
