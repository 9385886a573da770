"""The rate that all units share, and the incidents that disturb it."""
