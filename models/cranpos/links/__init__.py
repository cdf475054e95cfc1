"""One site across frequency: its rate, its information, and the best use of its bits."""
