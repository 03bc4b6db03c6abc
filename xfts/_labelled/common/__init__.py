"""What the calls share: checks, layouts, calendars and storage."""
