"""The known errors of measurements."""
