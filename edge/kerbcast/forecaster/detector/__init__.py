"""What a detector has measured, and when. These are facts, and they outlive every bundle."""
