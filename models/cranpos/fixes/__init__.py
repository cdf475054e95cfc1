"""From recordings to a position: `survey`, `encode` and `locate`."""
