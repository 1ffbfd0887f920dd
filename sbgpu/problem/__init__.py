"""The SDP as the user states it, and the forms that the solver and the check derive from it."""
