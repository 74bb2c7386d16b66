"""What follows a solve: validation, calibration and studies of the answer."""
