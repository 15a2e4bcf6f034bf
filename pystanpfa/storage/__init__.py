"""What users keep on disk: fits, exports and run folders."""
