"""What recorded history shows: of a replay, a calibration and an assessment."""
