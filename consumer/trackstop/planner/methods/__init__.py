"""The methods, which turn counts into evidence and an allocation."""
